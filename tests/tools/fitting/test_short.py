"""Fits of a short series, against the filter's own steps, scipy and statsmodels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from kalfold._tools.fitting import lanes, short
from kalfold._tools.fitting.problem import Problem

optimize = pytest.importorskip("scipy.optimize")
ONES = {"q": 1, "Z": 1}
PHI = np.array([[1, 0.5, 0], [0, 0.8, 0.3], [0, 0, -1]])
SENSORS, SHARED = np.array([[1, 0, 1], [0, 1, -1]]), np.array([[1, 0.3], [0.3, 2]])
PRIORS = {
    "diffuse": kf.diffuse(3),
    "diffuse at the first reading": kf.at_first_reading(kf.diffuse(3)),
    "finite": ([1, -2, 3], [4, 5, 6]),
    "finite at the first reading": kf.at_first_reading(([1, -2, 3], 5)),
}


def pair(q, Z):
    return kf.kalman_linear(Phi=PHI, Xi=q * np.array([1, 2, 3]), A=SENSORS, Z=Z * SHARED, offset=7)


def readings(count=25):
    z = kf.simulate(pair(0.5, 2), count, ([0, 0, 0], 1), seed=0)[1]
    z[0, 1] = z[3] = z[10, 0] = np.nan
    return z


def assert_highest(found, build, z, prior):
    def cost(logs):
        return -kf.log_likelihood(build(*np.exp(logs)), z, prior, engine="plain")

    there = np.log(list(found.params.values()))
    assert found.converged
    assert found.log_likelihood == pytest.approx(-cost(there), abs=1e-7)
    assert optimize.minimize(cost, there, method="L-BFGS-B").fun > -found.log_likelihood - 1e-5


@pytest.fixture
def no_lanes(monkeypatch):
    monkeypatch.setattr(short, "_in_lanes", lambda _: pytest.fail("it needed the lanes"))


@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
def test_two_sensors_with_gaps_and_an_offset(prior, no_lanes):
    assert_highest(kf.fit(pair, z := readings(), prior, start=ONES), pair, z, prior)


def test_a_noise_that_is_no_parameter(no_lanes):
    def build(q):
        return pair(q, 2)

    found = kf.fit(build, z := readings(), prior := kf.diffuse(3), start={"q": 1e-6})
    assert_highest(found, build, z, prior)


@pytest.mark.parametrize(
    "bent",
    [np.square, np.sqrt, lambda q: max(q, 0.2 + q / 2, 3 * q - 5)],
    ids=["square", "root", "kink"],
)
def test_noises_that_are_not_linear_in_the_parameters(bent):
    def build(q, Z):
        return pair(bent(q) / 2, Z)

    found = kf.fit(build, z := readings(), prior := kf.diffuse(3), start=ONES)
    assert_highest(found, build, z, prior)


def test_a_prior_so_wide_that_one_factor_would_lose_the_noise():
    found = kf.fit(pair, z := readings(), ([0, 0, 0], 1e11), start=ONES)
    exact = kf.fit(pair, z, kf.diffuse(3), start=ONES)
    assert_allclose(list(found.params.values()), list(exact.params.values()), rtol=1e-3)


def test_a_prior_with_its_names_in_another_order():
    pd = pytest.importorskip("pandas")

    def named(q, Z):
        A = pd.DataFrame(SENSORS, columns=list("abc"))
        return kf.kalman_linear(Phi=PHI, Xi=q * np.array([1, 2, 3]), A=A, Z=Z * SHARED, offset=7)

    found = kf.fit(named, z := readings(), ({"c": 9, "a": 1, "b": -2}, 1), start=ONES)
    assert_highest(found, pair, z, ([1, -2, 9], 1))


def monthly(Z, level, season):
    model = kf.combine(kf.local_level(level), kf.seasonal(12, season, harmonics=6))
    return kf.kalman_linear(**model(1), Z=Z)


@pytest.mark.filterwarnings("ignore:::statsmodels")
def test_many_monthly_series_end_where_statsmodels_does():
    sm = pytest.importorskip("statsmodels.api")
    drawn = kf.simulate(monthly(1, 0.3, 0.02), 150, (np.zeros(13), 4), seed=1)[1].ravel()
    series = [drawn[:80], 1e4 * drawn[80:], np.ones(40)]
    start = {"Z": 1, "level": 1, "season": 1}
    found = kf.fit_many(monthly, series, kf.diffuse(13), start=start)
    assert found.converged.tolist() == [True, True, False]
    for s, z in enumerate(series[:2]):
        parts = {"freq_seasonal": [{"period": 12}], "use_exact_diffuse": True}
        peer = sm.tsa.UnobservedComponents(z / z.std(), "llevel", **parts)
        best = peer.fit(disp=0).llf
        ours = peer.loglike(np.array([found.params[name][s] for name in start]) / z.var())
        assert best - 1e-6 < ours < best + 0.01


def test_two_variances_that_only_add_up_are_not_determined():
    def white(q, Z):
        return kf.kalman_linear(Phi=0, Xi=q, A=1, Z=Z)

    z = np.random.default_rng(0).normal(size=(2, 30))
    assert "do not determine q, Z" in kf.fit(white, z[0], (0, 1), start=ONES).message
    assert not kf.fit_many(white, z, (0, 1), start=ONES).converged.any()


def test_a_standard_deviation_at_zero_needs_no_second_search(monkeypatch):
    pytest.importorskip("llvmlite")
    monkeypatch.setattr(lanes.Lanes, "_run", lambda *_: pytest.fail("each pass was set up anew"))
    monkeypatch.setattr(Problem, "gain_below_zero", lambda *_: pytest.fail("it looked below 0"))

    def level(drift, sigma):
        return kf.kalman_linear(Phi=1, Xi=drift**2, A=1, Z=sigma**2)

    z = np.resize([1.0, -1], 30)
    found = kf.fit(level, z, kf.diffuse(1), start={"drift": 1, "sigma": 1})
    assert found.at_bound == {"drift": 0}
    assert found.params["sigma"] == pytest.approx(z.std(ddof=1), rel=1e-4)


@pytest.mark.parametrize("seed", [12, 21])
def test_a_noisy_moving_average_is_a_ridge(seed):
    """Its differences have two autocovariances, and the model has three parameters."""

    def model(q, ma, Z):
        return kf.arima(q, ma=ma, d=1)

    steps, noise = np.random.default_rng(seed).normal(size=(2, 70))
    found = kf.fit(
        lambda **given: kf.kalman_linear(**model(**given)(1), Z=given["Z"]),
        steps.cumsum() / 8 + noise,
        lambda **given: model(**given).prior(),
        start={"q": 1, "ma": [0], "Z": 1},
        bounds={"ma": "invertible"},
    )
    assert "do not determine" in found.message


def test_a_cycle_is_found_from_a_start_near_a_lesser_maximum():
    sm = pytest.importorskip("statsmodels.api")

    def model(level, q, frequency, damping):
        cycle = kf.cycle(2 * np.pi / frequency, q, damping=damping)
        return kf.combine(kf.local_level(level), cycle)

    found = kf.fit_many(
        lambda **given: kf.kalman_linear(**model(**given)(1), Z=0),
        [sm.datasets.macrodata.load_pandas().data["unemp"]],
        lambda **given: model(**given).prior(),
        start={"level": 1, "q": 1, "frequency": 0.6, "damping": 0.5},
        bounds={"frequency": (0.1, 1), "damping": (0, 1)},
    )
    # As statsmodels finds from beside it, in `test_the_cycle_of_unemployment`.
    assert found.params["frequency"][0] == pytest.approx(0.232, abs=1e-3)


@pytest.mark.parametrize(
    "z", [[3.0] * 48, np.resize(np.arange(12.0), 48)], ids=["flat", "repeating"]
)
def test_a_season_with_no_noise_is_told_at_once(z, no_lanes):
    found = kf.fit(monthly, z, kf.diffuse(13), start={"Z": 1, "level": 1, "season": 1})
    assert "predicts the readings exactly" in found.message
