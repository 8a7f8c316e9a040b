"""A step that gives up part-way is taken again plainly, with the calls that it has made."""

import math

import pytest
from numpy.testing import assert_allclose

import kalfold as kf

READINGS = [1, 2, 1, 100, 2, 200, 1]  # at the large ones, `wrap` loops too long for compiled code


def f(x):
    return 0.9 * x + 0.1 * math.sin(x)


def h(x):
    return x * x + x


def Xi(x):
    return 0.1 + 0.01 * x * x


def wrap(z, y):
    v = z - y
    while v > math.pi:
        v = v - 2 * math.pi
    return v


def by_hand():
    x, P, means = 1.0, 1.0, []
    for z in READINGS:
        x, P = f(x), (0.9 + 0.1 * math.cos(x)) ** 2 * P + Xi(x)
        A = 2 * x + 1
        K = P * A / (A * P * A + 1)
        x, P = x + K * wrap(z, h(x)), (1 - K * A) * P
        means.append(x)
    return means


def noting(function, calls):
    def noted(x):
        calls.append(x)
        return function(x)

    return noted


@pytest.mark.parametrize("in_python", ["h", "f h", "Xi h", "f", "Xi Z", "f Z", "Z"])
def test_each_half_of_a_wrapper_gets_its_own_calls_back(in_python):
    def run(**how):
        model, calls = {"f": f, "h": h, "Xi": Xi, "Z": lambda x: 1}, []
        model |= {name: noting(model[name], calls) for name in in_python.split()}
        step = kf.constrained(kf.kalman_extended(**model, residual=wrap), low=-50)
        return kf.scan(step, READINGS, (1, 1), **how).x[:, 0], len(calls)

    (means, calls), (_, plain_calls) = run(), run(engine="plain")
    assert_allclose(means, by_hand(), rtol=1e-6)
    assert calls == plain_calls


@pytest.mark.parametrize("others", [[], [1e6, -1e6], [0.1]], ids=["alone", "far", "near"])
def test_a_half_that_itself_calls_python_takes_all_its_calls_too(others):
    def run(h, **how):
        step = kf.kalman_extended(f=f, h=h, Xi=Xi, Z=lambda x: 1 + x * x, residual=wrap)
        frames = [[[z + offset] for offset in (0, *others)] for z in READINGS]
        return kf.scan(kf.associating(step, clutter=0.1, detection=0.9), frames, (1, 1), **how).x

    calls, plain_calls = [], []
    assert_allclose(run(noting(h, calls)), run(noting(h, plain_calls), engine="plain"), rtol=1e-6)
    assert len(calls) == len(plain_calls)


def test_a_gap_skips_the_calls_of_an_update():
    def run(**how):
        calls = []
        step = kf.robust(kf.kalman_extended(f=f, h=noting(h, calls), Xi=1, Z=1))
        return kf.fold(step, [1, math.nan, 2, math.nan], (1, 1), **how).x, len(calls)

    assert_allclose(run(), run(engine="plain"), rtol=1e-6)
