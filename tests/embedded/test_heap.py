"""The 4-state tracker folds 10⁴ packets in a board's heap, which does not grow."""

import numpy as np
import pytest

import kalfold as kf
from scripts import mpy
from scripts.runtimes import ROOT, run_native
from tests.support import tracker

COUNT = 10_000
PRIOR = np.zeros(4), 10.0


@pytest.fixture
def exported(tmp_path):
    text = kf.export(kf.kalman_linear(**tracker()), PRIOR, np.zeros(2), language="python")
    (tmp_path / "kalman.py").write_text(text, "utf-8")
    mpy.compile_file(tmp_path / "kalman.py", tmp_path / "lib/kalman.mpy", "kalman")
    return tmp_path / "lib"


@pytest.mark.parametrize(
    ("library", "form", "heap"),
    [("bytecode", "joseph", "64k"), ("source", "joseph", "192k"), ("exported", "exported", "32k")],
)
def test_the_tracker_fits(request, library, form, heap):
    folder, script = request.getfixturevalue(library), ROOT / "scripts/board_tracker.py"
    printed = run_native(folder, script, f"{form},{COUNT}", heap=heap)
    _, early, late, *x = map(float, printed.split())

    # The collector is conservative, so a stale pointer may keep a few blocks alive.
    assert late - early <= 512
    k = np.arange(-10, COUNT)
    zs = np.column_stack([k / 10 + k % 7, k % 5 - k / 20])
    np.testing.assert_allclose(x, kf.fold(kf.kalman_linear(**tracker()), zs, PRIOR).x, rtol=1e-10)
