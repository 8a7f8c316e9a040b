"""Counts, heavy tails, a learnt noise, bounds and patience, against quadrature and scipy."""

import pickle
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import kalfold as kf
from kalfold._tools.nile import FLOWS
from tests.embedded.exported import module

GRID = np.linspace(-40, 40, 400_001)
PLANE = kf.kalman_linear(Phi=[[1, 1], [0, 1]], Xi=0.01, A=[1, 0], Z=1)
PRIOR = np.zeros(2), np.eye(2)
ZS = np.array([1, 2, np.nan, 40, 5, 6, 0, 8, 9, 11.0])


def level(Z, Xi=0, **more):
    return kf.kalman_linear(Phi=1, Xi=Xi, A=1, Z=Z, **more)


def posterior(log_density, mean, variance):
    """The mean and variance of one state after one reading, and the reading's log-density."""
    terms = log_density + stats.norm(mean, variance**0.5).logpdf(GRID)
    chances = special.softmax(terms)
    centre = chances @ GRID
    total = special.logsumexp(terms) + np.log(GRID[1] - GRID[0])
    return centre, chances @ (GRID - centre) ** 2, total


def after(step, z, prior):
    track = kf.scan(step, [z], prior, engine="plain")
    return track.x.item(), track.P.item(), track.log_likelihood


@pytest.mark.parametrize("z", [0, 1, 7, 5000])
@pytest.mark.parametrize("prior", [(2, 0.1), (-8, 0.01), (0, 16), (3, 1e-6)])
def test_one_count(z, prior):
    want = posterior(stats.poisson.logpmf(z, np.exp(GRID)), *prior)
    assert_allclose(after(level(kf.poisson()), z, prior), want, 2e-5)


@pytest.mark.parametrize(("z", "trials"), [(0, 1), (1, 1), (30, 40), (40, 40)])
@pytest.mark.parametrize("prior", [(0, 1), (-3, 9)])
def test_one_number_of_successes(z, trials, prior):
    step, p = level(kf.binomial(trials)), special.expit(GRID)
    assert_allclose(
        after(step, z, prior), posterior(stats.binom.logpmf(z, trials, p), *prior), 2e-5
    )
    chances = special.softmax(stats.norm(prior[0], prior[1] ** 0.5).logpdf(GRID))
    mean, square = chances @ p * trials, chances @ (trials * p * (1 - p) + (trials * p) ** 2)
    z, D = step.expect(prior)
    assert_allclose([z.item(), D.item()], [mean, square - mean**2], 1e-5)


def test_counts_from_a_diffuse_start_with_exposures_and_gaps():
    """Under a flat prior, the rate's posterior is a gamma law."""
    exposures, zs = np.array([2.0, 5]), np.array([[9, 31], [np.nan, 22], [14, np.nan], [8, 27]])
    step = kf.kalman_linear(Phi=1, Xi=0, A=[[1], [1]], Z=kf.poisson(), offset=np.log(exposures))
    total, exposed = np.nansum(zs), (exposures * ~np.isnan(zs)).sum()
    x, P = kf.fold(step, zs, kf.diffuse(1), engine="plain")
    assert_allclose(x, special.digamma(total) - np.log(exposed), 0, 0.02)
    assert_allclose(P, special.polygamma(1, total), 0.05)
    base = np.nansum(zs * np.log(exposures) - special.gammaln(zs + 1))
    want = base + special.gammaln(total) - total * np.log(exposed)
    assert_allclose(kf.log_likelihood(step, zs, kf.diffuse(1), engine="plain"), want, 0, 0.1)


def test_leading_zeros_count():
    x, P = kf.fold(level(kf.poisson()), [0] * 20 + [1, 0, 0, 1], kf.diffuse(1), engine="plain")
    assert abs(x - (special.digamma(2.5) - np.log(24))) < P**0.5


def test_a_poisson_regression():
    rng = np.random.default_rng(0)
    rows = np.column_stack([np.ones(400), rng.normal(size=400)])
    zs = rng.poisson(np.exp(rows @ [1, 0.5]))
    best = optimize.minimize(lambda b: np.exp(rows @ b).sum() - zs @ rows @ b, [0, 0]).x
    x, P = kf.fold(kf.kalman_static(kf.poisson()), kf.columns(rows, zs), ([0, 0], 100))
    assert (abs(x - best) < np.diag(P) ** 0.5 / 2).all()


def test_an_extended_filter_takes_counts():
    curved = kf.kalman_extended(f=lambda x: x, h=lambda x: x + 1, Xi=0, Z=kf.poisson())
    want = posterior(stats.poisson.logpmf(3, np.exp(GRID + 1)), 0, 1)
    assert_allclose(after(curved, 3, (0, 1)), want, 1e-5)


@pytest.mark.parametrize("mean", [0.05, 0.7, 9, 400])
def test_a_forecast_of_counts_has_a_band_of_counts(mean):
    ahead = kf.forecast(level(kf.poisson()), 1, (np.log(mean), 1e-9), engine="plain")
    assert_allclose(np.ravel(ahead.interval()), stats.poisson(mean).interval(0.95), 0, 1)
    assert ahead.to_frame(coverage=0.95)["z0_lower"].item() == ahead.interval()[0].item() >= 0


def test_the_band_is_of_counts_for_many_tracks_and_late_packets_too():
    counts, prior = level(kf.poisson()), (np.log(0.5), 1e-9)
    tracks = kf.forecast(kf.batched(counts), 1, ([[prior[0]]], prior[1]))
    late = kf.forecast(kf.rewinding(kf.varying(lambda dt: counts), history=2), [(1, None)], prior)
    for ahead in tracks, late:
        assert_array_equal(np.ravel(ahead.interval()), stats.poisson(0.5).interval(0.95))


def test_a_band_of_successes_ends_at_the_trials():
    ahead = kf.forecast(level(kf.binomial(20)), 1, (special.logit(0.95), 1e-9), engine="plain")
    assert_allclose(np.ravel(ahead.interval()), stats.binom(20, 0.95).interval(0.95), 0, 1)
    assert ahead.interval()[1] == 20
    unknown = kf.forecast(level(kf.binomial(20)), 1, kf.diffuse(1), engine="plain")
    assert_array_equal(np.ravel(unknown.interval()), [0, 20])


@pytest.mark.parametrize(("Z", "z"), [(kf.poisson(), -1), (kf.poisson(), 1.5), (kf.binomial(3), 4)])
def test_what_is_no_count_is_refused(Z, z):
    with pytest.raises(kf.KalmanError, match="packet 1: z must hold counts"):
        kf.fold(level(Z), [1, z], (0, 1))


@pytest.mark.parametrize("dof", [1, 4, 100])
@pytest.mark.parametrize("z", [0, 1.5, 6, 30])
@pytest.mark.parametrize("variance", [0.01, 1, 25])
def test_one_heavy_tailed_reading(dof, z, variance):
    mean, _, total = posterior(stats.t(dof, scale=0.5).logpdf(z - GRID), 0, variance)
    x, _, found = after(kf.robust(level(0.25), dof=dof), z, (0, variance))
    assert_allclose([x, found], [mean, total], 2e-3, 1e-4)


def test_the_niles_likelihood_with_heavy_tails():
    """The expected value is by quadrature on a grid."""
    step, prior = kf.robust(level(100**2, 1469.1)), kf.at_first_reading((1100, 100**2))
    assert_allclose(kf.log_likelihood(step, FLOWS, prior, engine="plain"), -639.0904, 0, 0.5)


def test_several_heavy_tailed_sensors():
    """With x known, the readings have the multivariate t law."""
    Z = np.array([[2, 1, 0], [1, 2, 0], [0, 0, 1.0]])
    step = kf.robust(kf.kalman_linear(Phi=1, Xi=0, A=np.ones((3, 1)), Z=Z))
    readings = [[1, 2, 3], [1e9, 0, 0], [5, -1, np.nan]]
    want = [stats.multivariate_t(shape=Z, df=4).logpdf(z) for z in readings[:2]]
    want += [stats.multivariate_t(shape=Z[:2, :2], df=4).logpdf([5, -1])]
    assert_allclose(step.expect((0, 0)).log_density(readings), want, 0, 1e-4)


def test_a_far_angle_is_measured_the_short_way():
    compass = kf.kalman_extended(f=lambda x: x, h=lambda x: x, Xi=0, Z=0.01, residual=kf.wrapped())
    turned = kf.robust(compass)((3.1, 0.01), -3.1).x
    assert_allclose(turned, kf.robust(level(0.01))((3.1, 0.01), 2 * np.pi - 3.1).x)


def test_a_correlated_noise_is_learnt_through_gaps():
    rng, Z = np.random.default_rng(0), np.array([[4, 1.5], [1.5, 1]])
    zs = rng.multivariate_normal([0, 0], Z, 6000) + rng.normal(0, 0.1, (6000, 1)).cumsum(0)
    zs[rng.random(zs.shape) < 0.1] = np.nan
    step = kf.adaptive(kf.kalman_linear(Phi=1, Xi=0.01, A=[[1], [1]], Z=1), forgetting=0.999)
    assert_allclose(kf.fold(step, zs, kf.diffuse(1)).Z, Z, 0.15)


@pytest.mark.parametrize("seed", range(25))
def test_the_most_probable_point_within_bounds(seed):
    rng = np.random.default_rng(seed)
    n = 2 + seed % 6
    root, mean = rng.normal(size=(n, n)), rng.normal(size=n) * 2
    P, high = root @ root.T + 0.01 * np.eye(n), np.where(rng.random(n) < 0.3, np.inf, 1)
    still = kf.kalman_linear(Phi=np.eye(n), Xi=0, A=np.ones(n), Z=1)
    x, after = kf.fold(kf.constrained(still, low=0, high=high), [None], (mean, P), engine="plain")
    W = np.linalg.inv(np.linalg.cholesky(P))
    assert_allclose(x, optimize.lsq_linear(W, W @ mean, (0, high), "bvls").x, 0, 1e-6)
    assert_allclose(after, P)


def test_shares_that_sum_to_one():
    still = kf.kalman_linear(Phi=np.eye(3), Xi=0, A=[1, 0, 0], Z=1)
    step = kf.constrained(still, low=0, equal=([1, 1, 1], 1))
    x, P = step.predict(([0.9, 0.5, -0.6], 1))
    assert_allclose(x, [0.7, 0.3, 0], 0, 1e-9)
    assert_allclose(P, np.eye(3) - 1 / 3)
    track = kf.scan(step, [2, 2, -3, 0.5] * 5, (x, P))
    assert track.x.min() >= 0
    assert_allclose(track.x.sum(1), 1)


def test_constraints_that_nothing_obeys():
    for step, prior in [
        (kf.constrained(PLANE, high=0.2, equal=([1, 1], 1)), PRIOR),
        (kf.constrained(PLANE, equal=([[1, 1], [1, 1]], [1, 2])), PRIOR),
        (kf.constrained(level(1), low=1), (0, 0)),
    ]:
        with pytest.raises(kf.KalmanError, match="no x obeys"):
            step(prior, None)
    with pytest.raises(kf.KalmanError, match="finite P"):
        kf.constrained(PLANE, low=0)(kf.diffuse(2), 1)


@pytest.mark.parametrize("engine", ["plain", "native"])
def test_a_patient_gate_finds_the_track_again(engine):
    zs = [0, 50, 0, 50, 50, None, 50, 50, 50, 50, 50, 0]
    track = kf.scan(kf.gated(level(1, 20), patience=2), zs, (0, 1), engine=engine)
    assert list(np.flatnonzero(track.rejected)) == [1, 3, 4, 11]
    used = [None if out else z for z, out in zip(zs, track.rejected, strict=True)]
    assert_allclose(track.x, kf.scan(level(1, 20), used, (0, 1)).x)
    assert track.last.misses == 1


WRAPPERS = {
    "robust": kf.robust,
    "adaptive": kf.adaptive,
    "constrained": lambda step: kf.constrained(step, low=[0, -np.inf], high=[9, 1.5]),
    "patience": lambda step: kf.gated(step, patience=1),
    "poisson": lambda step: kf.with_noise(step, kf.poisson()),
    "binomial": lambda step: kf.with_noise(step, kf.binomial(40)),
}


@pytest.mark.costly
@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_each_compiles_exports_pickles_and_composes(wrap):
    step = wrap(PLANE)
    plain = kf.scan(step, ZS, PRIOR, engine="plain")
    native = kf.scan(pickle.loads(pickle.dumps(step)), ZS, PRIOR)
    assert native.engine == "native", native.reason
    for name in "x", "P", "log_likelihoods":
        assert_allclose(getattr(native, name), getattr(plain, name), 1e-6, 1e-9)
    half = pickle.loads(pickle.dumps(kf.fold(step, ZS[:5], PRIOR, engine="plain")))
    assert kf.fold(step, ZS[5:], half, engine="plain") == plain.last
    file = module(step, PRIOR, 0.0)
    x = file["estimate"](reduce(file["kalman"], ZS.tolist(), file["PRIOR"]))[0]
    assert_allclose(x, plain.x[-1], 1e-6)

    smoothed = kf.smooth(step, ZS, PRIOR, keep=("x", "P", "expected"), engine="plain")
    assert (smoothed.variance <= plain.variance * (1 + 1e-9)).all()
    assert_allclose(smoothed.expected, smoothed.x[:, :1])
    varying, packets = wrap(kf.varying(lambda _: PLANE)), kf.columns(np.ones(10), ZS)
    assert_allclose(kf.scan(varying, packets, PRIOR, engine="plain").x, plain.x)
    assert kf.scan(kf.gated(step), ZS, PRIOR, engine="plain").rejected.shape == (10,)
    assert kf.forecast(step, 2, plain, engine="plain").expected.shape == (2, 1)


def test_noise_that_comes_in_the_packet_is_replaced_too():
    packets = [(4.0, [1, 0], 3.0), (9.0, [1, 1], 1.0)]
    want = kf.fold(kf.kalman_static(2), [p[1:] for p in packets], PRIOR)
    assert_allclose(kf.fold(kf.with_noise(kf.kalman_static(), 2), packets, PRIOR).x, want.x)
    want = kf.robust(kf.kalman_static(4))(PRIOR, packets[0][1:])
    assert_allclose(kf.robust(kf.kalman_static())(PRIOR, packets[0]).x, want.x)


def test_pairings_that_cannot_work_say_so_when_built():
    both = kf.interacting([PLANE, PLANE], np.eye(2))
    for build, problem in [
        (lambda: kf.robust(kf.gated(PLANE)), "inside gated"),
        (lambda: kf.robust(kf.batched(PLANE)), "inside batched"),
        (lambda: kf.constrained(both, low=0), "inside interacting"),
        (lambda: kf.robust(kf.adaptive(PLANE)), "cannot be changed"),
        (lambda: kf.adaptive(level(kf.poisson())), "cannot be changed"),
        (lambda: kf.batched(kf.adaptive(PLANE)), "but the state has Z, readings"),
        (lambda: kf.gated(kf.batched(PLANE), patience=2), "but the state has misses"),
        (lambda: kf.robust(PLANE, dof=0), "at least 1"),
        (lambda: kf.adaptive(PLANE, forgetting=2), "at most 1"),
        (lambda: kf.constrained(PLANE, low=1, high=0), "at most high"),
        (lambda: kf.steady_state(Phi=1, Xi=1, A=1, Z=kf.poisson()), "no steady state"),
        (lambda: kf.binomial(1.5), "whole numbers"),
        (lambda: kf.simulate(level(kf.poisson()), 3, (0, 1), seed=0), "Gaussian readings"),
    ]:
        with pytest.raises(kf.KalmanError, match=problem):
            build()


def _trend(dt=1, Z=1, form="joseph"):
    return kf.kalman_linear(Phi=[[1, dt], [0, 1]], Xi=0.1, A=[1, 0], Z=Z, form=form)


def _fading(step):
    def predict(state, packet):
        x, P = step.predict(state, packet)
        return x, 1.1 * P

    return kf.accumulator(predict=predict, like=step)


@pytest.mark.parametrize(
    "step, prior",
    [
        (_trend(Z=kf.poisson()), kf.diffuse(2)),
        (kf.adaptive(_trend()), kf.diffuse(2)),
        (kf.robust(_trend()), kf.diffuse(2)),
        (kf.constrained(kf.adaptive(_trend()), high=3), ([0, 0], 1)),
        (_fading(kf.varying(lambda dt: _trend(dt, form="sqrt"))), ([0, 0], 1)),
    ],
    ids=["counts", "adaptive", "robust", "fields inside", "a form inside"],
)
def test_a_file_keeps_one_layout_from_its_prior_on(step, prior):
    packets = [(0.5, z) if step._recipe[0] == "accumulator" else z for z in (2, 1, 3, 4, 2)]
    names = module(step, prior, packets[0])
    x, P = names["estimate"](reduce(names["kalman"], packets, names["PRIOR"]))
    last = kf.fold(step, packets, prior, engine="plain")
    np.testing.assert_allclose(x, last.x, 1e-8)
    np.testing.assert_allclose(P, last.P, 1e-8)


def test_simulate_keeps_the_noise_of_a_predict_of_ones_own():
    for step, Xi in (kf.constrained(level(1, Xi=4), low=-1e9), 4), (_fading(level(1, Xi=4)), 4.4):
        expected = kf.simulate(level(1, Xi=Xi), 5, (0, 1), seed=0)
        assert_allclose(kf.simulate(step, 5, (0, 1), seed=0), expected)


def test_the_smoothed_signal_is_found_through_two_wrappers():
    step = kf.constrained(kf.robust(PLANE), low=-100)
    track = kf.smooth(step, ZS, PRIOR, keep=("x", "expected"))
    assert_allclose(track.expected[:, 0], track.x[:, 0])


@pytest.mark.parametrize("engine", ["plain", None])
def test_a_slope_by_differences_tells_nothing_where_the_next_state_is_certain(engine):
    rng, calls = np.random.default_rng(0), []
    onto = np.eye(3) - 1 / 3  # the plane where the components sum to 0
    Phi, Xi, A = onto @ rng.normal(size=(3, 3)) / 2, onto / 10, rng.normal(size=(1, 3))
    linear, z = kf.kalman_linear(Phi=Phi, Xi=Xi, A=A, Z=1), rng.normal(size=12)

    def predict(state, _):
        calls.append(1)  # which keeps it from being traced
        return Phi @ state.x + 5, Phi @ state.P @ Phi.T + Xi

    found = kf.smooth(
        kf.accumulator(predict=predict, like=linear), z, ([0, 0, 0], 1), engine=engine
    )
    pushed = kf.kalman_linear(Phi=Phi, Xi=Xi, A=A, Z=1, Gamma=np.ones((3, 1)))
    exact = kf.smooth(pushed, [(5, one) for one in z], ([0, 0, 0], 1), engine="plain")
    assert_allclose(found.x, exact.x, atol=1e-8)
    assert_allclose(found.P, exact.P, atol=1e-8)
