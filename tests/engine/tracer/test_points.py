"""Many sigma points go through a function in a loop, which is recorded once."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from tests.support import NATIVE

N, SEEN = 7, []
ZS = np.random.default_rng(0).normal(size=(5, 2))
PRIOR = np.linspace(-0.1, 0.2, N), 0.3


def bent(x):
    out = np.sin(x)
    if x[0] > 0:  # which differs from point to point
        out[1] += x[0] * x[2]
    return out


MOTIONS = {
    "a branch": bent,
    "a look-up": lambda x: x + np.interp(x[0], [-1, 0, 2], [1, 0, 4]),
    "a loop of its own": lambda x: np.r_[
        np.linalg.solve(np.eye(4) + np.outer(x[:4], x[:4]), x[:4]), x[4:]
    ],
    "a constant": lambda x: np.ones(N),
    "an effect": lambda x: SEEN.append(1) or bent(x),
}


def unscented(f, **more):
    return kf.kalman_unscented(f=f, h=lambda x: x[:2] * x[2:4] + x[5:], Xi=0.1, Z=1, **more)


@pytest.mark.parametrize("engine", ["python", pytest.param("native", marks=NATIVE)])
@pytest.mark.parametrize("f", MOTIONS.values(), ids=MOTIONS)
def test_it_agrees_with_the_plain_step(f, engine):
    step = unscented(f, residual=kf.wrapped(0))
    found, expected = (kf.scan(step, ZS, PRIOR, engine=e) for e in (engine, "plain"))
    assert found.engine != "plain"
    (
        assert_allclose(found.x, expected.x, atol=1e-12),
        assert_allclose(found.P, expected.P, atol=1e-12),
    )


def test_a_check_holds_at_every_point():
    step = unscented(lambda x: x + math.sqrt(x[-1] + 0.5))  # only the last point is below -0.5
    with pytest.raises(ValueError, match=r"math domain|nonnegative"):
        kf.scan(step, ZS[:1], PRIOR, engine="python")


@NATIVE
def test_an_error_state_of_15_is_machine_code():
    def f(x):  # 90 operations, for each of 30 points
        for _ in range(30):
            x = x + 0.01 * np.sin(x[::-1])
        return x

    chart = {"state_add": lambda x, dx: x + dx, "state_residual": lambda a, b: a - b}
    step = kf.kalman_unscented(f=f, h=lambda x: x[:2], Xi=0.1, Z=1, **chart)
    found, expected = (kf.scan(step, ZS, (np.ones(15), 0.01), engine=e) for e in (None, "plain"))
    assert found.engine == "native"
    assert_allclose(found.x, expected.x, atol=1e-12)
