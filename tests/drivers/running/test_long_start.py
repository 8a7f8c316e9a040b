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


FILTERED = (*SMOOTHED, "innovations", "nis", "log_likelihoods")


@pytest.mark.parametrize(("model", "Z"), [(TREND, 1), (AIRLINE, 0)])
def test_a_scan_against_batch_solutions(whole, model, Z):
    track = whole(kf.scan, kf.kalman_linear(**model(1), Z=Z), readings(), model.prior())
    for count in 24, 45:
        total, x, P = batch(**model(1), Z=Z, z=readings()[:count], prior=model.prior())
        assert track.log_likelihoods[:count].sum() == pytest.approx(total, abs=1e-7)
        assert_allclose(track.x[count - 1], x[-1], atol=1e-7)
        assert_allclose(track.P[count - 1], P[-1], atol=1e-7)


def assert_same_scan(track, own):
    """An entry of x or P that the readings have left open means nothing."""
    known = np.isfinite(own.variance)
    both = known[:, None] & known[..., None]
    for name in FILTERED:
        where = {"x": known, "P": both}.get(name, ...)
        if name == "D":
            seen = np.isfinite(own.D.diagonal(0, 1, 2))
            where = seen[:, None] & seen[..., None] | np.eye(len(seen.T), dtype=bool)
        found, wanted = getattr(track, name)[where], getattr(own, name)[where]
        assert_allclose(found, wanted, 1e-7, 1e-8, err_msg=name)


@pytest.mark.parametrize("case", CASES)
def test_a_scan_against_the_filters_own_steps(whole, case):
    model, sensor, prior = CASES[case]
    given = kf.kalman_linear(**model(1), **sensor), readings(), prior
    track, own = (
        whole(kf.scan, *given, keep=FILTERED),
        kf.scan(*given, keep=FILTERED, engine="plain"),
    )
    assert_same_scan(track, own)
    assert_allclose(track.last.variance, own.last.variance, atol=1e-9)


def sensors_case(seed):
    """Several sensors with gaps. Some models have a tiny coupling, or a state that shows late."""
    rng, n = np.random.default_rng(seed), 14
    Phi, A = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(3, n))
    if seed % 3:
        Phi[-1], Phi[:, -1], A[:, -1] = 0, 0, 0
        Phi[-1, -1], Phi[0, -1] = 1, 10.0 ** -rng.integers(16) * (seed % 3 == 1)
    z, late = rng.normal(size=(60, 3)), np.zeros((60, 3, n))
    z[rng.random(z.shape) < 0.2], late[50:, 0, -1] = np.nan, 1
    step = kf.varying(lambda A: kf.kalman_linear(Phi=Phi, Xi=0.1, A=A, Z=np.eye(3) + 0.5))
    return step, kf.columns(A + late, z), kf.diffuse(n)


@pytest.mark.parametrize("seed", range(9))
def test_a_scan_of_several_sensors(monkeypatch, seed):
    monkeypatch.setattr(augmented, "_BLOCK_ENTRIES", 0)
    given = sensors_case(seed)
    assert_same_scan(*(kf.scan(*given, keep=FILTERED, engine=e) for e in ("python", "plain")))


def test_a_scan_names_the_packet_at_fault():
    z = readings()
    z[9] = np.inf
    with pytest.raises(kf.KalmanError, match="packet 9") as caught:
        kf.scan(kf.kalman_linear(**SEASON(1), Z=1), z, SEASON.prior(), engine="python")
    assert len(caught.value.track) == 9


@pytest.mark.parametrize("harmonics", [3, 6])
def test_a_fixed_season_with_a_quarter_turn_stays_in_its_loop(monkeypatch, harmonics):
    model = kf.combine(kf.local_level(0.1), kf.seasonal(12, harmonics=harmonics))
    given = kf.kalman_linear(**model(1), Z=1), readings(), (np.zeros(len(model)), 1)
    own = kf.scan(*given, keep=FILTERED, engine="plain")
    monkeypatch.setattr(augmented.Run, "singly", lambda *_: pytest.fail("it left the loop"))
    assert_same_scan(kf.scan(*given, keep=FILTERED, engine="python"), own)


def test_a_scan_may_keep_nothing(whole):
    step = kf.kalman_linear(**SEASON(1), Z=1)
    assert len(whole(kf.scan, step, readings(), SEASON.prior(), keep="rejected")) == 45
