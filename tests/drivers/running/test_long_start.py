"""A long diffuse start that is taken whole agrees with a batch solution, and with its own steps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from kalfold._drivers.running import augmented
from kalfold.core.diffuse import Diffuse

SMOOTHED = "x", "P", "variance", "expected", "D"
SEASON = kf.combine(kf.local_level(0.1), kf.seasonal(14, 0.01, harmonics=7))
TREND = kf.combine(kf.local_trend(0.1, 0.01), kf.seasonal(17, 0.01, harmonics=6))
AIRLINE = kf.arima(1, ma=[-0.4], d=1, seasonal_ma=[-0.5], seasonal_d=1, period=6)


def readings(count=45):
    z = np.random.default_rng(0).normal(size=count).cumsum()
    z[[3, 20, 21]] = np.nan
    return z


@pytest.fixture
def whole(monkeypatch):
    """Call a driver in blocks of 16, and fail if a Diffuse state takes a step of its own."""

    def call(driver, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(augmented, "_BLOCK_ENTRIES", 0)
            patch.setattr(augmented, "_LEAST_BLOCK", 16)
            patch.setattr(augmented, "_WORTH_A_LOOP", 32)
            patch.setattr(Diffuse, "_predict", lambda *_: pytest.fail("it took a step"))
            return driver(*arguments, engine="python", **options)

    return call


def batch(Phi, Xi, A, Z, z, prior):
    """Generalised least squares: the log-likelihood, and each state's x and P."""
    n, T, seen = len(Phi), len(z), ~np.isnan(z)
    powers = [np.linalg.matrix_power(Phi, t) for t in range(T + 1)]
    moves = np.block([[powers[t - s] if s <= t else 0 * Phi for s in range(T)] for t in range(T)])
    start, H = np.vstack(powers[1:]), np.kron(np.eye(T), A)[seen]
    U, first = start[:, np.isinf(prior.variance)], np.nan_to_num(prior.P, posinf=0)
    C = moves @ np.kron(np.eye(T), Xi) @ moves.T + start @ first @ start.T
    W, X = np.linalg.inv(H @ C @ H.T + Z * np.eye(seen.sum())), H @ U
    spread, K = np.linalg.inv(X.T @ W @ X), C @ H.T @ W
    rest = z[seen] - X @ (beta := spread @ X.T @ W @ z[seen])
    P = C - K @ H @ C + (U - K @ X) @ spread @ (U - K @ X).T
    volume = np.linalg.slogdet(W)[1] + np.linalg.slogdet(spread)[1]
    total = (volume - rest @ W @ rest - (seen.sum() - len(beta)) * np.log(2 * np.pi)) / 2
    return total, (U @ beta + K @ rest).reshape(T, n), np.einsum("titj->tij", P.reshape(T, n, T, n))


@pytest.mark.parametrize(("model", "Z"), [(TREND, 1), (AIRLINE, 0)])
def test_against_a_batch_solution(whole, model, Z):
    total, x, P = batch(**model(1), Z=Z, z=readings(), prior=model.prior())
    given = kf.kalman_linear(**model(1), Z=Z), readings(), model.prior()
    track, last = whole(kf.smooth, *given), whole(kf.fold, *given)
    assert whole(kf.log_likelihood, *given) == pytest.approx(total, abs=1e-8)
    assert_allclose(track.x, x, atol=1e-10)
    assert_allclose(track.P, P, atol=1e-8)
    for state in last, track.last:
        assert_allclose(state.x, x[-1], atol=1e-8)
        assert_allclose(state.P, P[-1], atol=1e-8)


CASES = {
    "a state that is never seen": (SEASON, {"Z": 1, "offset": 3}, SEASON.prior()),
    "at the first reading": (AIRLINE, {"Z": 1}, kf.at_first_reading(AIRLINE.prior())),
}


@pytest.mark.parametrize("case", CASES)
def test_against_the_filters_own_steps(whole, case):
    model, sensor, prior = CASES[case]
    given = kf.kalman_linear(**model(1), **sensor), readings(), prior
    track, own = (
        whole(kf.smooth, *given, keep=SMOOTHED),
        kf.smooth(*given, keep=SMOOTHED, engine="plain"),
    )
    known = np.isfinite(own.variance[0])
    assert_allclose(track.variance, own.variance, atol=1e-9)
    assert_allclose(track.x[:, known], own.x[:, known], atol=1e-9)
    assert_allclose(track.P[:, known][..., known], own.P[:, known][..., known], atol=1e-9)
    assert_allclose([track.expected, track.D[:, 0]], [own.expected, own.D[:, 0]], atol=1e-9)
    total = kf.log_likelihood(*given, engine="plain")
    assert whole(kf.log_likelihood, *given) == pytest.approx(total, abs=1e-9)
    ahead, wanted = (
        kf.forecast(given[0], 9, last, engine="plain")
        for last in (whole(kf.fold, *given), own.last)
    )
    assert_allclose([ahead.expected, ahead.D[:, 0]], [wanted.expected, wanted.D[:, 0]], atol=1e-9)


def test_a_seasonal_moving_average_is_smoothed_without_a_root():
    model, z = kf.arima(1, ma=[0.4], seasonal_ma=[0.5], period=12), np.diff(readings())
    given = kf.kalman_linear(**model(1), Z=0), z, model.prior()
    track, own = (kf.smooth(*given, engine=engine) for engine in ("python", "plain"))
    assert_allclose(track.x, own.x, atol=1e-7)
    assert_allclose(track.P, own.P, atol=1e-7)


@pytest.mark.parametrize("case", ["two levels", "too few readings", "a gate"])
def test_what_is_not_plain_is_left_to_the_filters_own_steps(case):
    model = kf.combine(SEASON, kf.local_level(1)) if case == "two levels" else SEASON
    step, z = kf.kalman_linear(**model(1), Z=1), readings()[: 9 if "few" in case else None]
    step, z = (kf.gated(step), z + 50 * (np.arange(45) == 40)) if case == "a gate" else (step, z)
    found, own = (
        kf.smooth(step, z, model.prior(), engine=engine) for engine in ("python", "plain")
    )
    assert_allclose(found.variance, own.variance, atol=1e-8)
    totals = [kf.log_likelihood(step, z, model.prior(), engine=e) for e in ("python", "plain")]
    assert totals[0] == pytest.approx(totals[1], abs=1e-8)
