"""Masks, sorts and medians compile, and give what numpy gives."""

import itertools
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf

H, R = np.array([[1.0, 0], [1, 1], [0, 2]]), np.eye(3) + 0.2


def wrapped(z):
    y = z.copy()
    y[y > 1] -= 5
    y[y < 0] *= z[0]
    return y


def copied(z):
    y, wanted = np.zeros((3, 2)), z > 0
    y[wanted] = H[wanted] * z[wanted, None]
    y[z < 0, 1] = 7
    return y


def counted(z):
    places = np.flatnonzero(z > 0)
    return sum(z[i] for i in places) + len(places) + 0.0


PICKS = {
    "in place": wrapped,
    "rows": copied,
    "places": counted,
    "a block": lambda z: R[np.ix_(z > 0, z > 0)].sum() if (z > 0).any() else z[0],
    "where": lambda z: z[np.where(z > 0)].max() if z[z > 0].size else z[0],
}
WINDOWS = {
    "sort": lambda w: np.stack([np.sort(w), np.sort(w, 0), np.sort(w, None).reshape(w.shape)]),
    "argsort": lambda w: np.argsort(w, 0, kind="stable") + 10 * np.argsort(w),
    "median": lambda w: np.r_[np.median(w), np.median(w, 0), np.median(w, axis=1)],
    "quantiles": lambda w: np.percentile(w, [25, 50, 100], axis=0) + np.quantile(w, 0.3),
    "cov": lambda w: np.cov(w.T) + np.cov(w, rowvar=False, bias=True) * np.cov(w[0], ddof=2),
    "without NaN": lambda w: np.nanmean(w, 0) + np.nansum(w),
    "diagonal": lambda w: w[:3][np.diag_indices_from(w[:3])] + round(w[0, 1], 2),
    "extremes": lambda w: np.ptp(w, 0) + np.argmin(w, axis=0) + np.argmax(w, 1)[0],
}


@pytest.mark.parametrize("name", PICKS)
def test_every_mask_is_compiled_code(name, monkeypatch):
    step = kf.compiled(lambda _, z: PICKS[name](z))
    monkeypatch.setattr("kalfold._engine.running.call.Call.plain", None)
    for z in map(np.array, itertools.product([-1.5, 0.5, 2.0], repeat=3)):
        assert_allclose(step(0.0, z), PICKS[name](z), 1e-15)


@pytest.mark.filterwarnings("ignore")
def test_an_empty_pick_gives_numpys_own_result_or_error():
    mean, most = (kf.compiled(lambda _, z, f=f: f(z[z > 0])) for f in (np.mean, np.max))
    assert (mean(0.0, np.array([1.0, -4, 2])), most(0.0, np.array([1.0, -4, 2]))) == (1.5, 2)
    assert "plain" not in (mean.engine, most.engine)
    assert np.isnan(mean(0.0, -np.ones(3)))
    with pytest.raises(ValueError, match="zero-size"):
        most(0.0, -np.ones(3))


@pytest.mark.parametrize("size", [3, 5])
def test_a_result_whose_size_a_mask_decides_is_right(size):
    step = kf.compiled(lambda _, z: z[z > 0])
    for z in np.arange(size) - np.arange(-1.0, size)[:, None]:
        assert_allclose(step(0.0, z), z[z > 0], strict=True)


def test_a_filter_that_drops_its_gaps_agrees_with_the_batch_solution():
    def step(state, z):
        (x, P), seen = state, ~np.isnan(z)
        A = H[seen]
        K = np.linalg.solve(A @ P @ A.T + R[seen][:, seen], A @ P).T
        return x + K @ (z[seen] - A @ x), P - K @ A @ P

    readings = np.array(list(itertools.product([np.nan, 1.0], repeat=3))) * [1, 2, 3]
    Y, y = np.eye(2), np.zeros(2)
    for z, seen in zip(readings, ~np.isnan(readings), strict=True):
        weighed = H[seen].T @ np.linalg.inv(R[np.ix_(seen, seen)])
        Y, y = Y + weighed @ H[seen], y + weighed @ z[seen]
    x, P = reduce(quick := kf.compiled(step), readings, (np.zeros(2), np.eye(2)))
    assert quick.engine != "plain", quick.reason
    assert_allclose(x, np.linalg.solve(Y, y), 1e-12)
    assert_allclose(P, np.linalg.inv(Y), 1e-12)


@pytest.mark.parametrize("name", WINDOWS)
@pytest.mark.filterwarnings("ignore")
def test_statistics_of_a_window(name):
    step, w = kf.compiled(lambda _, w: WINDOWS[name](w)), np.sin(np.arange(12.0)).reshape(4, 3)
    for given in w, w.round(), np.where(w > 0.9, np.nan, w), np.where(w > 0.9, -np.inf, w):
        assert_allclose(step(0.0, given), WINDOWS[name](given), 1e-13, 1e-15, strict=True)
        assert step.engine != "plain", step.reason


def test_slopes_go_through_a_median_and_a_mask():
    step = kf.kalman_extended(f=lambda x: x, h=lambda x: np.median(x) + x[x > 4].sum(), Xi=0, Z=1)
    assert_allclose(step.expect(([5, 1, 3], [1e-4, 2e-4, 4e-4])).D, 1 + 5e-4, 1e-14)


def test_a_mask_or_a_singular_matrix_from_the_surroundings_is_a_constant(monkeypatch):
    wanted, flat = np.array([True, False, True]), np.ones((3, 2))
    step = kf.compiled(lambda _, z: z[wanted] + np.linalg.pinv(flat) @ z[np.argsort(flat[:, 0])])
    monkeypatch.setattr("kalfold._engine.running.call.Call.plain", None)
    assert_allclose(step(0.0, np.array([1.0, 2, 3])), [2, 4])
    wanted[:2] = False, True
    assert_allclose(step(0.0, np.array([1.0, 2, 3])), [3, 4])
