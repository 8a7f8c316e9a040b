"""What the variational and ensemble filters promise alike."""

import copy
import gc
import math
import pickle
import pickletools
import tracemalloc
from functools import partial, reduce

import numpy as np
import pytest
import toolz
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from tests.support import tracker

sparse = pytest.importorskip("scipy.sparse")
linalg = pytest.importorskip("scipy.sparse.linalg")


def times(matrix, x):
    return matrix @ np.ravel(x)


def ensemble(*, Phi, A, **rest):
    Phi, A = (M if sparse.issparse(M) else np.atleast_2d(M) for M in (Phi, A))
    return kf.kalman_ensemble(f=partial(times, Phi), h=partial(times, A), members=12, **rest)


@pytest.fixture(params=["variational", "ensemble"])
def build(request):
    """With Xi = 0 and more members than states, an ensemble is exact too."""
    return ensemble if request.param == "ensemble" else partial(kf.kalman_variational, rank=8)


def still(build, n=1, **changes):
    return build(**{"Phi": np.eye(n), "A": np.eye(n), "Xi": 0, "Z": 1} | changes)


def wide(build, n=90):
    """A model that neither filter can hold exactly, its readings and a prior."""
    Phi = sparse.diags_array([0.2, 0.6, 0.1], offsets=[-1, 0, 1], shape=(n, n))
    A = sparse.diags_array([1.0, 0.5], offsets=[0, 1], shape=(n, n)).tocsr()[:: n // 10]
    zs = np.random.default_rng(0).normal(size=(5, 10))
    return build(Phi=Phi, A=A, Xi=0.1, Z=0.5), zs, (np.zeros(n), 1.0)


CALM = tracker() | {"Xi": 0}
READINGS = np.array([[1, 2], [np.nan, 2.5], [np.nan, np.nan], [1.5, np.nan], [2, 3]])
PRIOR = np.array([0.0, 1, 2, 3]), np.eye(4) + 0.5


def test_every_field_of_a_track_equals_the_linear_filters(build):
    keep = "x variance predicted_x expected innovations D nis log_likelihoods".split()
    ours, linear = (
        kf.scan(make(**CALM), READINGS, PRIOR, keep=keep) for make in (build, kf.kalman_linear)
    )
    for name in keep:
        assert_allclose(getattr(ours, name), getattr(linear, name), atol=1e-12, err_msg=name)
    assert_allclose(ours.last.P.toarray(), linear.last.P, atol=1e-12)


def test_forecast_likelihood_and_updates_equal_the_linear_filters(build):
    step, linear = build(**CALM), kf.kalman_linear(**CALM)
    ours, theirs = kf.forecast(step, 3, PRIOR), kf.forecast(linear, 3, PRIOR)
    for name in "x", "variance", "expected":
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-12)
    assert_allclose(*(kf.log_likelihood(s, READINGS, PRIOR) for s in (step, linear)))
    assert_allclose(*([u.nis for u in kf.updates(s, READINGS, PRIOR)] for s in (step, linear)))


WRAPPERS = {
    "bare": lambda step: (step, lambda z: z),
    "gated": lambda step: (kf.gated(step, probability=0.999), lambda z: z),
    "compiled": lambda step: (kf.compiled(step), lambda z: z),
    "varying": lambda step: (kf.varying(lambda _: step), lambda z: (None, z)),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_step_is_a_predict_and_an_update_whatever_happens_in_between(build, wrapper):
    step, zs, prior = wide(build)
    (step, packet), state = WRAPPERS[wrapper](step), step(prior, zs[0])
    for z in zs[1], None, zs[2] + 50:
        whole, predicted = step(state, packet(z)), step.predict(state, packet(z))
        stored = pickle.dumps(predicted)
        assert not [word for _, word, _ in pickletools.genops(stored) if "kalfold." in str(word)]
        for given in predicted, predicted, pickle.loads(stored):
            halves = step.update(given, packet(z))
            assert_allclose([halves.x, halves.variance], [whole.x, whole.variance], atol=1e-12)


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_what_is_expected_equals_the_linear_filters(build, wrapper):
    (step, packet), linear = WRAPPERS[wrapper](build(**CALM)), kf.kalman_linear(**CALM)
    ours = step.expect(step.predict(PRIOR, packet(None)), packet(None))
    theirs = linear.expect(linear.predict(PRIOR))
    assert_allclose(ours.nis(READINGS), theirs.nis(READINGS))
    assert_allclose(ours.z, theirs.z)
    assert_allclose(ours.D, theirs.D)


def test_the_nis_of_very_many_sensors_needs_no_D(build):
    eye = sparse.eye_array(5000)
    expected = build(Phi=eye, A=eye, Xi=0, Z=4).expect((np.zeros(5000), 0))
    assert_allclose(expected.nis(np.full((1, 5000), 4.0)), [20_000])
    with pytest.raises(kf.KalmanError, match="up to 4096 sensors"):
        _ = expected.D


def test_a_prior_at_the_first_reading_is_not_moved(build):
    prior = kf.at_first_reading(PRIOR)
    ours, linear = (kf.scan(make(**CALM), READINGS, prior) for make in (build, kf.kalman_linear))
    assert_allclose(ours.x, linear.x)
    assert_allclose(build(**CALM)(prior, READINGS[0]).x, linear.x[0])


@pytest.mark.parametrize("rows", [0, 2])
def test_a_packet_with_no_rows_only_predicts(build, rows):
    step = build(Phi=2 * np.eye(2), Xi=0, A=np.eye(rows, 2), Z=np.ones(rows))
    for packet in [], np.empty(0):
        state = step(([1, 2], 1), packet)
        assert_allclose([state.x, state.variance], [[2, 4], [4, 4]])
    assert kf.log_likelihood(step, [[]], ([1, 2], 1)) == 0


@pytest.mark.parametrize("h", [lambda x: 1 / float(x), math.log, lambda x: 1 / x])
@pytest.mark.parametrize("slopes", [{}, {"Phi": 0, "A": lambda x: -1 / float(x) ** 2}])
def test_h_may_be_undefined_at_a_gap(h, slopes):
    make = kf.kalman_variational if slopes else kf.kalman_ensemble
    step = make(f=lambda x: 0 * x, h=h, Xi=0, Z=1, **slopes)
    track = kf.scan(step, [None], (1, 1), keep=("x", "expected", "D", "nis"))
    assert_array_equal([track.x[0, 0], track.nis[0]], 0)
    assert np.isnan([track.expected[0, 0], track.D[0, 0, 0]]).all()
    with pytest.raises((ValueError, ZeroDivisionError)):
        step((1, 1), 1)


def test_a_row_of_A_may_be_undefined_where_z_has_a_gap(build):
    step = still(build, 2, A=np.array([[1, 0], [np.nan, np.nan]]))
    assert_allclose(step(([0, 0], 1), [2, np.nan]).x, [1, 0], atol=1e-12)
    with pytest.raises(kf.KalmanError, match="must be finite"):
        step(([0, 0], 1), [2, 2])


def test_a_gate_takes_an_outlier_for_a_gap(build):
    step, zs, prior = wide(build)
    wild, gap = zs.copy(), zs.copy()
    wild[2], gap[2] = 1000, np.nan
    track = kf.scan(kf.gated(step, probability=1 - 1e-9), wild, prior, keep=("x", "rejected"))
    assert track.rejected.tolist() == [False, False, True, False, False]
    assert_array_equal(track.x, kf.scan(step, gap, prior).x)


def test_every_way_to_fold_gives_the_same_bits(build):
    step, zs, prior = wide(build)
    track = kf.scan(step, zs, prior)
    assert track.engine == "plain"
    assert_array_equal([s.x for s in kf.estimates(step, zs, prior)], track.x)
    assert_array_equal(kf.scan_many(step, zs[None], prior, keep="x").x[0], track.x)
    resumed = list(toolz.accumulate(step, zs[1:], step(prior, zs[0])))[-1]
    for state in reduce(kf.compiled(step), zs, prior), kf.fold(step, zs, prior), resumed:
        x, P = state
        assert_array_equal(x, track.x[-1])
        assert_array_equal(P.diagonal(), track.variance[-1])


def test_varying_sees_the_state_as_it_is(build):
    step, zs, prior = wide(build, 400)
    same, packets = kf.varying(lambda _: step), [(None, z) for z in zs]
    track = kf.scan(step, zs, prior)
    assert_array_equal(reduce(same, packets, prior).x, track.x[-1])
    assert_array_equal(kf.fold(same, packets, prior).x, track.x[-1])
    assert_array_equal(kf.scan(same, packets, prior).variance, track.variance)
    assert_array_equal(kf.fold(same, packets[1:], step(prior, zs[0])).x, track.x[-1])
    ahead = kf.forecast(same, packets[:2], track.last)
    assert_array_equal(ahead.x, kf.forecast(step, 2, track.last).x)
    with pytest.raises(kf.KalmanError, match="needs P as a matrix"):
        kf.smooth(same, packets, prior)


def test_stop_and_resume_is_bit_for_bit(build):
    step, zs, prior = wide(build)
    stored = pickle.dumps((step, kf.fold(step, zs[:2], prior)))
    step_again, state = pickle.loads(stored)
    resumed, whole = kf.fold(step_again, zs[2:], state), kf.fold(step, zs, prior)
    assert_array_equal(resumed.x, whole.x)
    assert_array_equal(resumed.variance, whole.variance)


def test_a_pickle_names_no_module_of_the_package(build):
    step, zs, prior = wide(build)
    state = step(prior, zs[0])
    stored = pickle.dumps((step, state, state.P))
    assert not [word for _, word, _ in pickletools.genops(stored) if "kalfold." in str(word)]
    assert_allclose(pickle.loads(stored)[2].toarray(), state.P.toarray(), atol=1e-15)


def test_a_step_changes_and_shares_nothing(build):
    step, zs, prior = wide(build)
    state = step(prior, zs[0])
    before = copy.deepcopy(state)
    for z in zs[1], None:
        later = step(state, z)
        for array in getattr(later, "members", later.x), later.P.factor, later.P.variances:
            array[...] = 7
    assert_array_equal(state.x, before.x)
    assert_array_equal(state.P.toarray(), before.P.toarray())


def test_changing_a_matrix_later_does_not_change_the_filter(build):
    Xi, Z = sparse.csr_array([[2.0, 1], [1, 2]]), np.array([[2.0, 1], [1, 2]])
    step = still(build, 2, Xi=Xi, Z=Z)
    before = step(([0, 0], 1), [1, 2]).x
    Xi.data[:], Z[:] = 5, 5
    assert_array_equal(step(([0, 0], 1), [1, 2]).x, before)


@pytest.mark.parametrize("second", [kf.kalman_linear, kf.kalman_variational, ensemble])
def test_a_state_is_a_prior_for_any_filter(build, second):
    state = kf.fold(build(**CALM), READINGS[:2], PRIOR)
    expected = kf.fold(kf.kalman_linear(**CALM), READINGS, PRIOR)
    for prior in state, tuple(state):
        assert_allclose(kf.fold(second(**CALM), READINGS[2:], prior).x, expected.x)


def test_a_dense_state_is_a_prior(build, form):
    state = kf.fold(kf.kalman_linear(**CALM, form=form), READINGS[:2], PRIOR)
    expected = kf.fold(kf.kalman_linear(**CALM), READINGS, PRIOR)
    assert_allclose(kf.fold(build(**CALM), READINGS[2:], state).x, expected.x)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, linalg.aslinearoperator])
def test_a_covariance_may_be_a_matrix_or_an_operator(build, kind):
    step = build(**CALM | {"Z": kind(CALM["Z"])})
    state = kf.fold(step, READINGS, (PRIOR[0], kind(PRIOR[1])))
    expected = kf.fold(kf.kalman_linear(**CALM), READINGS, PRIOR)
    assert_allclose(state.x, expected.x)
    assert_allclose(state.P @ np.eye(4), expected.P, atol=1e-10)


@pytest.mark.parametrize(
    ("n", "changes", "prior", "zs", "x", "variance"),
    [
        (1, {}, (0, 1), [2], 1, [0.5]),
        (1, {}, (0, 1), [2, None, 4], 2, [1 / 3]),
        (2, {}, ([[0], [0]], 1), [[2, 4]], [[1], [2]], [0.5, 0.5]),
        (2, {"Z": [1, 3]}, ([0, 0], 1), [[2, 4], None], [1, 1], [0.5, 0.75]),
        (2, {"Z": [[1, 0.5], [0.5, 1]]}, ([0, 0], 1), [[2, np.nan]], [1, 0], [0.5, 1]),
        (2, {}, ([0, 0], [1, 0]), [[2, 2]], [1, 0], [0.5, 0]),
        (2, {}, ([0, 0], [[1, 1], [1, 1]]), [[3, 3]], [2, 2], [1 / 3, 1 / 3]),
        (2, {}, ([1, 2], 0), [[3, 3]], [1, 2], [0, 0]),
        (1, {"A": 1j, "Z": 2}, (0j, 1), [3j], 1, [2 / 3]),
    ],
)
def test_ordinary_input(build, n, changes, prior, zs, x, variance):
    state = kf.fold(still(build, n, **changes), zs, prior)
    assert np.shape(state.x) == np.shape(x)
    assert_allclose(state.x, x, atol=1e-12)
    assert_allclose(state.variance, variance, atol=1e-12)


def test_a_huge_prior_works_until_it_is_refused(build):
    state = kf.fold(still(build), [1, 3], (0, 1e20))
    assert_allclose([state.x, *state.variance], [2, 0.5], rtol=1e-4)
    with pytest.raises(kf.BreakdownError, match="Give a smaller P"):
        still(build)((0, 1e40), 1)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_is_kept(build, dtype):
    one = np.ones(1, dtype)
    state = kf.fold(still(build, Phi=one, A=one), [2 * one, 4 * one], (0 * one, 1))
    assert (state.x.dtype, state.variance.dtype) == (dtype, np.float32)
    assert_allclose([*state.x, *state.variance], [2, 1 / 3], rtol=1e-5)


@pytest.mark.parametrize("n", [6, 90])
def test_no_unit_matters(build, n):
    random = np.random.default_rng(1)
    Phi = sparse.diags_array([0.2, 0.6, 0.1], offsets=[-1, 0, 1], shape=(n, n)).toarray()
    A, Z, zs = random.normal(size=(3, n)), np.eye(3) + 0.4, random.normal(size=(4, 3))

    def run(of_x, of_z):
        model = {"Phi": of_x[:, None] * Phi / of_x, "A": of_z[:, None] * A / of_x}
        step = build(**model, Xi=0.1 * of_x**2, Z=Z * np.outer(of_z, of_z))
        state = kf.fold(step, zs * of_z, (np.zeros(n), of_x**2))
        return state.x / of_x, state.variance / of_x**2

    scaled = run(10 ** random.uniform(-15, 15, n), np.array([1e-20, 1, 1e12]))
    assert_allclose(scaled, run(np.ones(n), np.ones(3)), atol=1e-7)


def test_a_step_leaves_nothing_for_the_garbage_collector(build):
    step, zs, prior = wide(build, 2000)
    state = kf.fold(step, zs, prior)
    gc.disable()
    tracemalloc.start()
    try:
        kf.fold(step, zs, state)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held < state.P.factor.nbytes


def test_memory_is_far_below_that_of_a_dense_covariance(build):
    step, zs, prior = wide(build, n := 8000)
    tracemalloc.start()
    kf.fold(kf.varying(lambda _: step), enumerate(zs[:2]), prior)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n * 8 / 10


@pytest.mark.parametrize(
    ("changes", "prior", "z", "message"),
    [
        ({}, ([0, 0], 1), [1, 2, 3], r"z has shape \(3,\)"),
        ({}, ([0, 0], 1), [1, np.inf], "z holds infinity"),
        ({}, ([0, 0], 1), "two", "z must hold numbers"),
        ({}, ([0, np.nan], 1), [1, 2], "x must be finite"),
        ({}, ([0, 0], [1, 1, 1]), [1, 2], "P is for 3 entries"),
        ({}, ([0, 0], -1), [1, 2], "P must be positive semi-definite"),
        ({}, kf.diffuse(2), [1, 2], "needs a finite P"),
        ({}, [0, 0, 0], [1, 2], r"the prior must be \(x, P\)"),
        ({"Z": 0}, ([0, 0], 1), [1, 2], "Z must be positive definite"),
        ({"Z": [[1, 1], [1, 1]]}, ([0, 0], 1), [1, 2], "Z must be positive definite"),
        ({"Z": [1, 1, 1]}, ([0, 0], 1), [1, 2], "Z (is for|has) 3 entries"),
        ({"Xi": [1, 1, 1]}, ([0, 0], 1), [1, 2], "Xi is for 3 entries"),
    ],
)
def test_bad_input_is_named(build, changes, prior, z, message):
    with pytest.raises(kf.KalmanError, match=message):
        still(build, 2, **changes)(prior, z)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, linalg.aslinearoperator])
@pytest.mark.parametrize(
    ("Xi", "fault"),
    [
        ([[1.0, 2], [2, 1]], "positive semi-definite"),
        ([[1.0, 0.5], [0, 1]], "symmetric"),
        ([[1.0, np.nan], [np.nan, 1]], "finite"),
    ],
)
def test_a_bad_covariance_is_refused_in_any_form(build, kind, Xi, fault):
    with pytest.raises(kf.KalmanError, match=f"Xi must be {fault}"):
        still(build, 2, Xi=kind(np.array(Xi)))


def test_a_failed_run_can_go_on(build):
    with pytest.raises(kf.KalmanError) as caught:
        kf.fold(still(build), [2, np.inf, 4], (0, 1))
    assert caught.value.index == 1
    assert_allclose(still(build)(caught.value.state, 4).x, 2)


def test_overflow_is_a_breakdown(build):
    with pytest.raises(kf.BreakdownError):
        still(build, Phi=1e200)((0, 1), None)


def test_what_needs_a_dense_covariance_says_so(build):
    with pytest.raises(kf.KalmanError, match="never forms"):
        kf.smooth(still(build), [1], (0, 1))
    with pytest.raises(kf.KalmanError, match="never forms"):
        kf.scan(still(build), [1], (0, 1), keep="P")


def test_no_packets_give_an_empty_track(build):
    assert kf.scan(still(build, 2), [], ([0, 0], 1)).variance.shape == (0, 2)
