"""Batch estimates, merged folds and forgetting."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import kalfold as kf
from tests.oracles import Answer, assert_same, problem, weighted

INFORMATION = kf.kalman_static(1, form="information")
tall = st.builds(problem, st.integers(0, 10**6), b=st.just(7), is_complex=st.booleans())


def fold(A, z, prior, step=INFORMATION, engine="plain"):
    return kf.fold(step, kf.columns(A, z), prior, engine=engine)


def dummies(count):
    """An intercept beside an indicator for each of three groups, which sum to it."""
    return np.c_[np.ones(count), np.eye(3)[np.arange(count) % 3]]


@given(tall)
def test_least_squares_is_the_weighted_solution(p):
    z = p.zs[0]
    state = kf.least_squares(p.A, z, p.Z)
    x, P = weighted(p.A, z, p.Z)
    assert_same(state, Answer(x, P))
    assert state.rss == pytest.approx(np.vdot(z - p.A @ x, np.linalg.solve(p.Z, z - p.A @ x)).real)
    gappy = kf.least_squares(p.A, [None, *z[1:]], p.Z)
    assert_same(gappy, Answer(*weighted(p.A[1:], z[1:], p.Z[1:, 1:])))


@given(tall)
def test_minimum_variance_is_the_regression_with_the_prior_stacked_on(p):
    stacked = np.r_[p.A, np.eye(3)], np.r_[p.zs[0], p.x], block_diag(p.Z, p.prior[1])
    assert_same(kf.minimum_variance(p.A, p.zs[0], p.Z, p.prior), Answer(*weighted(*stacked)))


def test_minimum_variance_takes_what_is_singular():
    state = kf.minimum_variance([[1, 1]], [3], 0, ([0, 1], [1, 0]))
    assert_same(state, Answer([2, 1], np.zeros((2, 2))))
    state = kf.minimum_variance([[1], [1]], [2, 4], [0, 1], kf.diffuse(1))
    assert_same(state, Answer([2], [[0]]))


@pytest.mark.parametrize("count", [6, 30_000])
@pytest.mark.parametrize("units", [1, [1e-6, 0.3, 7, 1e6, 1]])
def test_a_deficient_rank_is_named(count, units):
    A = np.c_[dummies(count), np.arange(count) ** 0.5] * units
    with pytest.raises(kf.KalmanError, match=r"5 columns but rank 4.*\[0, 1, 2, 3\]"):
        kf.least_squares(A, np.ones(count))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2, 3], [2, 4, 6]), r"A has shape \(1, 3\), but z has 3 entries"),
        (([[1], [1]], [2, 4], [0, 1]), "Z must be positive definite.*minimum_variance"),
        (([[1], [np.nan]], [2, 4]), "A must be finite"),
    ],
)
def test_least_squares_refuses(arguments, message):
    with pytest.raises(kf.KalmanError, match=message):
        kf.least_squares(*arguments)


@pytest.mark.sweep
def test_many_sensors_with_a_diagonal_Z_never_make_a_matrix_of_them():
    count = 200_000  # whose square would take 320 GB
    x, P = INFORMATION((0, 1), (np.ones((count, 1)), np.full(count, 2.0)))
    assert_allclose((x, P), (2 * count / (count + 1), 1 / (count + 1)))


@given(p=tall, proper=st.booleans(), cuts=st.lists(st.integers(0, 7), min_size=1, max_size=3))
def test_merged_parts_are_the_whole(p, proper, cuts):
    prior, z = p.prior if proper else kf.diffuse(3), p.zs[0]
    parts = [fold(p.A[rows], z[rows], prior) for rows in np.split(np.arange(7), sorted(cuts))]
    A, z, Z = p.A, z, np.eye(7)
    if proper:
        A, z, Z = np.r_[A, np.eye(3)], np.r_[z, p.x], block_diag(Z, prior[1])
    x, P = weighted(A, z, Z)
    for merged in kf.merge(*parts, prior=prior), kf.merge(*parts[::-1], prior=prior):
        assert_same(merged, Answer(x, P))
        assert merged.rss == pytest.approx(np.vdot(z - A @ x, np.linalg.solve(Z, z - A @ x)).real)


def test_merge_counts_a_partly_determined_prior_once():
    prior = fold([[1, 1]], [3], kf.diffuse(2))
    merged = kf.merge(fold([[1, 0]], [1], prior), fold([[0, 1]], [5], prior), prior=prior)
    assert_same(merged, Answer(*weighted([[1, 1], [1, 0], [0, 1]], [3, 1, 5], np.eye(3))))


def test_merge_invents_no_knowledge_from_round_off():
    free = np.random.default_rng(0).normal(size=(2, 100_000, 2)) + 3
    halves = [np.c_[A, A @ [0.3, 0.7]] for A in free]
    parts = [fold(A, A[:, 0], kf.diffuse(3), engine=None) for A in halves]
    assert np.isinf(kf.merge(*parts, prior=kf.diffuse(3)).variance).all()


def test_merge_refuses():
    one = INFORMATION((0, 1), (1, 2))
    for states, prior, message in [
        ((), (0, 1), "merge takes states"),
        ((one, kf.kalman_static(1)((0, 1), (1, 2))), (0, 1), "merge takes states.*Estimate"),
        ((one, one), (0, 1e-3), "prior knows more"),
        ((one, one), ([0, 0], 1), "of one size"),
    ]:
        with pytest.raises(kf.KalmanError, match=message):
            kf.merge(*states, prior=prior)


def test_forgetting_is_a_regression_with_fading_weights(form, engine):
    p = problem(0, n=2, b=9)
    z, Z = p.zs[0], np.diag(2 / 0.8 ** np.arange(9)[::-1])
    step = kf.recursive_least_squares(forgetting=0.8, Z=2, form=form)
    assert_same(fold(p.A, z, kf.diffuse(2), step, engine), Answer(*weighted(p.A, z, Z)))
    stacked = np.r_[p.A, np.eye(2)], np.r_[z, p.x], block_diag(Z, p.prior[1] / 0.8**9)
    assert_same(fold(p.A, z, p.prior, step, engine), Answer(*weighted(*stacked)))


def test_smoothing_with_forgetting_blends_each_estimate_with_the_next(form):
    step = kf.recursive_least_squares(forgetting=0.5, form=form)
    track = kf.smooth(step, [(1, 3), (1, 6)], kf.diffuse(1), engine="plain")
    assert_same(track, Answer([[4], [5]], [[[2 / 3]], [[2 / 3]]]))


@pytest.mark.parametrize("row", [[1, 0], [0.3, 0.7]])
def test_a_direction_that_is_never_read_again_becomes_unknown(row, engine):
    step, count = kf.recursive_least_squares(forgetting=0.01), 400
    A = np.array([[1, 1], [1, -1], *[row] * count], float)
    state = fold(A, A @ [1, 2] + np.sin(np.arange(count + 2)) / 100, kf.diffuse(2), step, engine)
    assert state.variance[1] == np.inf
    assert state.variance[0] == (pytest.approx(0.99) if row == [1, 0] else np.inf)
    assert state.x @ row == pytest.approx(A[-1] @ [1, 2], abs=0.01)
    assert step(state, ([0, 1], 5)).x[1] == pytest.approx(5)


@pytest.mark.parametrize("forgetting", [0, -1, 1.01, np.nan, [0.5, 0.5], 0.5j])
def test_a_bad_forgetting_factor_is_refused(forgetting):
    with pytest.raises(kf.KalmanError, match="forgetting must be"):
        kf.recursive_least_squares(forgetting=forgetting)
