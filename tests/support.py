"""What several test files share."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
NATIVE = pytest.mark.skipif(not find_spec("llvmlite"), reason="needs the fast extra")


def tracker(dt=0.1):
    """Constant velocity in two axes, with correlated sensors: the arguments of `kalman_linear`."""
    return {
        "Phi": np.kron(np.eye(2), [[1, dt], [0, 1]]),
        "Xi": np.kron(np.eye(2), [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]),
        "A": np.array([[1.0, 0, 0, 0], [0, 0, 1, 0]]),
        "Z": np.array([[0.5, 0.2], [0.2, 0.8]]),
    }
