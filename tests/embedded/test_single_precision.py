"""Most boards compute in float32, and the runtimes at hand in float64, so this imitates them."""

import ast

import numpy as np
import pytest

import kalfold as kf
from scripts import manifest
from scripts.runtimes import ROOT, run_native


@pytest.mark.costly
def test_a_long_fold_stays_sound_when_every_array_is_rounded(source, form):
    printed = run_native(source, ROOT / "tests/embedded/scripts/single_precision.py", form)
    x, P = map(np.array, ast.literal_eval(printed))
    assert np.array_equal(P, P.astype(np.float32))
    assert np.array_equal(P, P.T)

    step = kf.kalman_linear(Phi=[[1, 0.1], [0, 1]], Xi=[0, 1e-4], A=[1, 0], Z=1e-2)
    zs = [None if k % 50 == 9 else k / 10 + k % 7 / 20 for k in range(300)]
    double = kf.fold(step, zs, ([0, 0], 100))
    np.testing.assert_allclose(P, double.P, rtol=1e-5)
    assert np.all(abs(x - double.x) < 0.01 * np.sqrt(double.variance))


def test_no_constant_leaves_the_range_of_float32():
    limits = np.finfo(np.float32)
    outside = [
        (name, node.lineno, node.value)
        for name in manifest.listed()
        for node in ast.walk(ast.parse((ROOT / name).read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, float) and node.value
        if not float(limits.tiny) <= node.value <= float(limits.max)
    ]
    assert outside == []
