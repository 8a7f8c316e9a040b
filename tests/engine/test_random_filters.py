"""Random filters and packets, good and bad, give on every engine what they give on plain numpy."""

from functools import reduce
from itertools import repeat

import numpy as np
import pytest

import kalfold as kf
from kalfold._engine.native import registers
from kalfold._engine.native.loops import kernel as memory
from tests.engine.differential import ENGINES, assert_same, outcome, pick, relaid, seeds
from tests.support import NATIVE

STEPS, SERIES = 7, 3


def problem(seed):
    """A step, packets for each series, those of all series, a prior, and the tolerance."""
    rng = np.random.default_rng(seed)
    n, b = pick(rng, 1, 2, 2, 3, 4) if seed % 8 else pick(rng, 15, 21), pick(rng, 1, 2, 2, 3)
    dtype, density = np.dtype(pick(rng, *"ddddfDF")), pick(rng, 1, 0.6, 0.3)

    def draw(*shape):
        real, imaginary = rng.normal(size=(2, *shape))
        return (real + 1j * imaginary if dtype.kind == "c" else real).astype(dtype)

    def sparse(*shape):
        dense = np.where(rng.random(shape) < 0.15, 1, draw(*shape))
        return dense * (rng.random(shape) < density)

    def covariance(size):
        root = sparse(size, size) / size
        matrix = root @ root.conj().T + np.eye(size, dtype=dtype)
        return relaid(rng, pick(rng, matrix, matrix, matrix.diagonal().real, matrix[0, 0].real))

    Phi = relaid(rng, np.eye(n, dtype=dtype) * 0.9 + sparse(n, n) / (3 * n))
    Xi, Z, A = covariance(n), covariance(b), relaid(rng, sparse(b, n))
    prior = relaid(rng, sparse(*pick(rng, (n,), (n,), (n, 1)))), covariance(n)
    if n <= 4 and rng.random() < 0.15:
        prior = kf.diffuse(n, dtype=dtype)
    zs, As, us = draw(SERIES, STEPS, b), sparse(SERIES, STEPS, b, n), draw(SERIES, STEPS, 1)
    dts = rng.uniform(0.5, 2, (SERIES, STEPS)).astype(zs.real.dtype)
    zs[rng.random(zs.shape) < pick(rng, 0, 0.3)] = np.nan
    if dtype.char == "d" and rng.random() < 0.2:
        zs = np.nan_to_num(zs * 3).astype(pick(rng, np.int16, np.int64, np.float32))
    if rng.random() < 0.3:  # bad input, if the packets turn out to use that field
        field, value = pick(rng, (zs, np.inf), (As, np.nan), (us, np.inf), (dts, -1), (dts, np.nan))
        if field.dtype.kind != "i":
            field[pick(rng, 0, 0, 2), rng.integers(STEPS)] = value

    form = pick(rng, "joseph", "canonical", "simple", "sqrt", "information")
    model, Gamma = {"Xi": Xi, "Z": Z, "form": form}, sparse(n, 1)
    kind = pick(rng, "linear", "control", "static", "dynamic", "varying", "extended")
    if kind == "static":
        step, fields = kf.kalman_static(Z, form=form), [As, zs]
    elif kind == "dynamic":
        step, fields = kf.kalman_dynamic(Z, form=form), [*map(repeat, (Xi, Phi, Gamma)), us, As, zs]
    elif kind == "varying":
        step = kf.varying(lambda dt: kf.kalman_linear(Phi=Phi, A=A, **model | {"Xi": Xi * dt}))
        fields = [dts, zs]
    elif kind == "extended" and dtype.kind == "f":
        step = kf.kalman_extended(f=lambda x: Phi @ np.sin(x), h=lambda x: A @ x, **model)
        fields = [zs]
    elif kind == "control":
        step, fields = kf.kalman_linear(Phi=Phi, A=A, Gamma=Gamma, **model), [us, zs]
    else:
        step, fields = kf.kalman_linear(Phi=Phi, A=A, **model), [zs]

    fields = [field if isinstance(field, repeat) else relaid(rng, field) for field in fields]

    def packets(which):
        chosen = [field if isinstance(field, repeat) else field[which] for field in fields]
        return kf.columns(*chosen) if len(chosen) > 1 else chosen[0]

    return step, packets, prior, 2e-3 if dtype.char in "fF" else 1e-9


def read(result, *names):
    """Its fields, less the means and covariances of unknown components, which mean nothing."""
    if isinstance(result, Exception):
        return result
    known = np.isfinite(np.diagonal(result.P, 0, -2, -1))
    meant = {"x": known.reshape(result.x.shape), "P": known[..., None] | known[..., None, :]}
    return [np.where(meant.get(name, True), getattr(result, name), 0) for name in names]


def assert_same_run(driver, names, arguments, engines, tolerance):
    expected = outcome(driver, *arguments, engine="plain")
    for engine in engines:
        found = outcome(driver, *arguments, engine=engine)
        assert_same(read(found, *names), read(expected, *names), tolerance)
        if isinstance(expected, kf.KalmanError):
            assert found.index == expected.index
            if expected.state is not None:
                assert_same(tuple(found.state), tuple(expected.state), tolerance)


@pytest.mark.parametrize("seed", seeds(12, quick=1))
def test_filter_agrees_with_numpy(seed):
    step, packets, prior, tolerance = problem(seed)
    one = step, packets(0), prior
    assert_same_run(kf.fold, ["x", "P"], one, ENGINES, tolerance)
    assert_same_run(kf.scan, ["x", "P", "innovations", "nis"], one, ENGINES, tolerance)
    assert_same_run(kf.smooth, ["x", "P"], one, ENGINES, tolerance)
    assert_same_run(kf.scan_many, ["x", "P"], (step, packets(...), prior), [None], tolerance)

    expected = outcome(kf.fold, *one, engine="plain")
    for accumulator in step, kf.compiled(step):
        found = outcome(reduce, accumulator, packets(0), prior)
        if isinstance(expected, Exception):  # a driver adds the packet's index
            assert type(found) is type(expected) and found.args[0] in str(expected)
        else:
            assert_same(tuple(found), tuple(expected), tolerance)


@NATIVE
@pytest.mark.parametrize(("n", "lowering"), [(4, registers), (15, memory)])
def test_the_sizes_above_lie_on_both_sides_of_the_unroll_limit(n, lowering, monkeypatch):
    calls, kernel = [], lowering.kernel
    monkeypatch.setattr(lowering, "kernel", lambda *a, **k: calls.append(a) or kernel(*a, **k))
    step = kf.kalman_linear(Phi=np.ones((n, n)) / 7, Xi=2, A=np.ones((5, n)) / 3, Z=2)
    assert kf.scan(step, np.ones((STEPS, 5)), (np.ones(n), 1)).engine == "native"
    assert calls
