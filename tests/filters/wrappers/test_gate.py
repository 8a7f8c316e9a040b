import math
import pickle
from functools import reduce

import numpy as np
import pytest
from scipy.stats import binom, chi2

import kalfold as kf
from tests.filters.crossing import forms_and_engines
from tests.support import tracker

OUTLIERS = [6, 7, 15]


def spoilt_and_gapped(b=2):
    z = np.random.default_rng(0).normal(0, 0.5, (20, b))
    z[10, 0] = z[12] = np.nan
    spoilt, gapped = z.copy(), z.copy()
    spoilt[OUTLIERS, 0], gapped[OUTLIERS] = 500, np.nan
    return spoilt, gapped


def assert_same_estimates(track, expected):
    np.testing.assert_allclose(track.x, expected.x, rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(track.variance, expected.variance, rtol=1e-12)


@pytest.mark.parametrize("prior", [([0, 0], 9), kf.diffuse(2)], ids=["known", "diffuse"])
def test_an_outlier_is_a_gap(prior, form, engine):
    step = kf.kalman_linear(Phi=[[1, 1], [0, 1]], Xi=0.1, A=[[1, 0], [1, 0]], Z=1, form=form)
    gate, (spoilt, gapped) = kf.gated(step), spoilt_and_gapped()
    track = kf.scan(gate, spoilt, prior, engine=engine)
    expected = kf.scan(step, gapped, prior, engine="plain")
    assert (track.engine, list(np.flatnonzero(track.rejected))) == (engine, OUTLIERS)
    assert type(track.last) is type(expected.last)
    assert_same_estimates(track, expected)
    np.testing.assert_allclose(track.log_likelihoods, expected.log_likelihoods, rtol=1e-12)
    assert (track.innovations[OUTLIERS, 0] > 490).all() and (track.nis[OUTLIERS] > 1e4).all()


@pytest.mark.costly
@forms_and_engines
def test_smoothing_and_likelihood(form, engine):
    step, prior = kf.kalman_linear(**tracker(), form=form), (np.zeros(4), 9)
    gate, (spoilt, gapped) = kf.gated(step), spoilt_and_gapped()
    assert_same_estimates(
        kf.smooth(gate, spoilt, prior, engine=engine),
        kf.smooth(step, gapped, prior, engine="plain"),
    )
    assert kf.log_likelihood(gate, spoilt, prior, engine=engine) == pytest.approx(
        kf.log_likelihood(step, gapped, prior, engine="plain")
    )


def test_reduce_updates_and_forecast():
    step, prior = kf.kalman_linear(**tracker()), (np.zeros((4, 1)), 9)
    gate, (spoilt, gapped) = kf.gated(kf.compiled(step)), spoilt_and_gapped()
    last = reduce(gate, spoilt, prior)
    np.testing.assert_equal(last, reduce(step, gapped, prior))
    assert [
        t for t, news in enumerate(kf.updates(gate, spoilt, prior)) if news.rejected
    ] == OUTLIERS
    assert_same_estimates(kf.forecast(gate, 2, last), kf.forecast(step, 2, last))


@pytest.mark.parametrize("is_complex", [False, True])
@forms_and_engines
def test_the_limit_follows_the_entries_present(is_complex, form, engine):
    # A = 0 makes D = Z = I, whatever came before.
    gate = kf.gated(
        kf.kalman_linear(Phi=1, Xi=0, A=np.zeros((3, 1)), Z=1, form=form), probability=0.9
    )
    z = np.full((7, 3), np.nan, complex if is_complex else float)
    for row, (k, margin) in enumerate((k, m) for k in (1, 2, 3) for m in (1 - 1e-8, 1 + 1e-8)):
        limit = chi2.ppf(0.9, 2 * k) / 2 if is_complex else chi2.ppf(0.9, k)
        z[row, :k] = np.sqrt(limit * margin / k) * (0.6 + 0.8j if is_complex else 1)
    track = kf.scan(gate, z, (0, 1), engine=engine)
    assert (track.engine, list(track.rejected)) == (engine, [False, True] * 3 + [False])


def test_good_readings_pass_as_often_as_promised():
    z = np.random.default_rng(1).multivariate_normal([0, 0], [[3, 1.5], [1.5, 3]], 4000)
    white = kf.kalman_linear(Phi=0, Xi=1, A=[[1], [1]], Z=[[2, 0.5], [0.5, 2]])
    low, high = binom.interval(0.999, len(z), 0.05)
    assert low < kf.scan(kf.gated(white, probability=0.95), z, (0, 1)).rejected.sum() < high


def test_a_reading_spent_on_a_diffuse_start_always_passes(form, engine):
    gate = kf.gated(kf.kalman_static(1, form=form))
    packets = [([1, 0], 1e6), ([1, 0], 0), ([0, 1], -1e6), ([0, 1], 0)]
    track = kf.scan(gate, packets, kf.diffuse(2), engine=engine)
    assert list(track.rejected) == [False, True, False, True]
    np.testing.assert_allclose(track.x[-1], [1e6, -1e6])


def drifting(dt):
    return kf.kalman_linear(Phi=1, Xi=dt, A=[[1], [1]], Z=1)


@pytest.mark.parametrize(
    "gate", [kf.gated(kf.varying(drifting)), kf.varying(lambda dt: kf.gated(drifting(dt)))]
)
def test_inside_and_outside_varying(gate, engine):
    dts, (spoilt, gapped) = np.linspace(0.1, 2, 20), spoilt_and_gapped()
    for driver in kf.scan, kf.smooth:
        track = driver(gate, kf.columns(dts, spoilt), (0, 1), engine=engine)
        assert track.engine == engine
        assert_same_estimates(track, driver(kf.varying(drifting), kf.columns(dts, gapped), (0, 1)))


def test_sensors_of_different_sizes(engine):
    sensors = {b: kf.kalman_linear(Phi=1, Xi=0, A=np.ones((b, 1)), Z=1) for b in (1, 2)}
    gate = kf.gated(kf.varying(lambda b: sensors[b]))
    track = kf.scan(gate, [(1, 2), (2, [1, 90]), (2, [3, 3]), (1, 90)], (0, 1), engine=engine)
    assert list(track.rejected) == [False, True, False, True]
    np.testing.assert_allclose(track.x[:, 0], [1, 1, 2, 2])


def test_a_rejection_returns_arrays_of_its_own(form):
    def arrays(state):
        parts = state if isinstance(state, tuple) else vars(state).values()
        return [part for part in parts if np.ndim(part)]

    step = kf.kalman_static(1, form=form)
    before = step(([0, 0], 1), ([1, 0], 1))
    after = kf.fold(kf.gated(step), [([1, 0], 1e6)], before, engine="plain")
    np.testing.assert_equal(arrays(after), arrays(before))
    assert not any(map(np.shares_memory, arrays(after), arrays(before)))


def test_nested_gates_reject_what_either_does(engine):
    gate = kf.gated(kf.gated(kf.kalman_static(1), probability=0.5))
    assert list(kf.scan(gate, [(1, 2), (1, 0)], (0, 1), engine=engine).rejected) == [True, False]


@forms_and_engines
def test_single_precision(form, engine):
    gate = kf.gated(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1, form=form))
    track = kf.scan(gate, np.float32([2, 99, 4]), (np.float32(0), np.float32(1)), engine=engine)
    assert track.x.dtype == np.float32
    np.testing.assert_allclose(track.x[:, 0], [1, 1, 2], rtol=1e-6)


@pytest.mark.parametrize(("dtype", "sentinel"), [(np.float64, 1e308), (np.float32, 3.4e38)])
@forms_and_engines
def test_a_sentinel_that_overflows_the_update_is_rejected(dtype, sentinel, form, engine):
    gate = kf.gated(kf.kalman_linear(Phi=1, Xi=0, A=0.125, Z=2**-6, form=form))
    track = kf.scan(gate, dtype([0.25, sentinel, 0.5]), (dtype(0), dtype(1)), engine=engine)
    assert list(track.rejected) == [False, True, False]
    np.testing.assert_allclose(track.x[:, 0], [1, 1, 2], rtol=1e-6)


@pytest.mark.parametrize("log", [np.log, math.log])
def test_an_outlier_that_drags_an_iterated_update_out_of_the_domain(log, engine):
    step = kf.kalman_extended(f=lambda x: x, h=lambda x: log(x), Xi=0, Z=0.01, iterations=3)
    with pytest.raises(ValueError, match=r"result of h|domain|positive"):
        step((1, 0.01), -50)
    track = kf.scan(kf.gated(step), [0.1, -50, 0.1], (1, 0.01), engine=engine)
    assert list(track.rejected) == [False, True, False]
    assert_same_estimates(track, kf.scan(step, [0.1, None, 0.1], (1, 0.01)))


@pytest.mark.parametrize("kind", ["variational", "ensemble"])
def test_a_large_filter(kind):
    if kind == "variational":
        step = kf.kalman_variational(Phi=np.eye(2), A=np.eye(2), Xi=0.1, Z=1)
    else:
        step = kf.kalman_ensemble(f=np.copy, h=np.copy, Xi=0.1, Z=1, members=8, inflation=1.1)
    spoilt, gapped = spoilt_and_gapped()
    track = kf.scan(kf.gated(step), spoilt, ([0, 0], 1))
    expected = kf.scan(step, gapped, ([0, 0], 1))
    assert (track.reason, list(np.flatnonzero(track.rejected))) == (expected.reason, OUTLIERS)
    np.testing.assert_array_equal([track.x, track.variance], [expected.x, expected.variance])


def test_a_breakdown_that_is_not_the_readings_fault_is_raised(engine):
    with pytest.raises(kf.BreakdownError):
        kf.fold(kf.gated(kf.kalman_static(1, form="canonical")), [(1, 2)], (0, 1e20), engine=engine)
    with pytest.raises(kf.BreakdownError):
        gate = kf.gated(kf.kalman_linear(Phi=1e10, Xi=0, A=1, Z=1))
        kf.fold(gate, [2], (1e300, 1), engine=engine)


def test_bad_packets_are_errors_and_not_outliers(engine):
    with pytest.raises(kf.KalmanError, match="z holds infinity") as caught:
        kf.fold(
            kf.gated(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1)), [2, np.inf], (0, 1), engine=engine
        )
    assert (caught.value.index, caught.value.state.x) == (1, 1)


def test_pickles_under_its_public_name():
    stored = pickle.dumps(kf.gated(kf.kalman_static(1), probability=0.5))
    assert b"_accumulators" not in stored
    assert pickle.loads(stored)((0, 1), (1, 2)) == (0, 1)


@pytest.mark.parametrize("probability", [0, 1, 95, np.nan, "high", [0.9]])
def test_bad_probability(probability):
    with pytest.raises(kf.KalmanError, match="probability must"):
        kf.gated(kf.kalman_static(1), probability=probability)


def test_a_step_with_no_innovation_is_refused():
    with pytest.raises(kf.KalmanError, match="gated needs one of kalfold's filters"):
        kf.gated(kf.running_mean)
    with pytest.raises(kf.KalmanError, match="needs one of kalfold's filters"):
        kf.gated(kf.varying(lambda u: kf.running_mean))((0, 1), (1, 2))
