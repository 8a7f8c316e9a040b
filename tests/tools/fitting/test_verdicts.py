"""What a fit says of itself: its maximum, its criteria and its bounds."""

import warnings

import numpy as np
import pytest

import kalfold as kf
from kalfold._tools.nile import FLOWS

NILE, ONES = np.array(FLOWS, float), {"q": 1, "Z": 1}
JUNK = np.random.default_rng(0).normal(size=(100, 1))


def level(q, Z):
    return kf.kalman_linear(Phi=1, Xi=q, A=1, Z=Z)


def by_model(q, Z, wander=0):
    model = kf.combine(kf.local_level(q), kf.regression(["junk"], wander))
    return kf.varying(lambda row: kf.kalman_linear(**model(1, regressors=row), Z=Z))


def by_hand(q, Z):
    return kf.varying(lambda row: kf.kalman_linear(Phi=np.eye(2), Xi=[q, 0], A=[1, row[0]], Z=Z))


@pytest.mark.parametrize("build", [by_model, by_hand])
@pytest.mark.parametrize(("unit", "scale"), [(1, 1), (1e-3, 1e4)])
def test_a_coefficient_counts_as_a_parameter(build, unit, scale):
    """statsmodels' UnobservedComponents, with and without `exog`, gives 1.57."""
    found = kf.fit(build, kf.columns(JUNK * scale, NILE * unit), kf.diffuse(2), start=ONES)
    plain = kf.fit(level, NILE * unit, kf.diffuse(1), start=ONES)
    assert found.aic - plain.aic == pytest.approx(1.57, abs=0.01)
    assert found.bic - plain.bic == pytest.approx(1.57 - 2 + np.log(99), abs=0.01)


def test_a_regression_has_the_criteria_of_least_squares():
    X = np.column_stack([np.ones(100), JUNK, np.arange(100), np.zeros(100)])
    found = kf.fit(kf.kalman_static, kf.columns(X, NILE), kf.diffuse(4), start={"Z": 1})
    squares = np.linalg.lstsq(X[:, :3], NILE)[1][0]
    deviance = 100 * np.log(2 * np.pi * np.e * squares / 100)
    assert (found.aic, found.bic) == pytest.approx((deviance + 8, deviance + 4 * np.log(100)))
    assert found.params["Z"] == pytest.approx(squares / 97, rel=1e-3)


@pytest.mark.sweep
def test_each_series_has_coefficients_of_its_own():
    packets = kf.columns(JUNK, NILE)
    one, two = (
        kf.fit(by_model, given, kf.diffuse(2), start=ONES)
        for given in (packets, kf.each([packets] * 2))
    )
    assert two.aic == pytest.approx(2 * one.aic - 4, abs=1e-2)


def test_a_coefficient_that_should_be_negative_is_a_warning():
    def build(Phi, q):
        return kf.kalman_linear(Phi=Phi, Xi=q, A=1, Z=0)

    z, start = kf.simulate(build(-0.6, 1), 200, (0, 1), seed=0)[1], {"Phi": 0.5, "q": 1}
    with pytest.warns(UserWarning, match=r"bounds=\{'Phi': \(None, None\)\}") as caught:
        found = kf.fit(build, z, (0, 1), start=start)
    assert caught[0].filename == __file__
    assert not found.converged
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert kf.fit(build, z, (0, 1), start=start, bounds={"Phi": (0, None)}).converged
        assert kf.fit(level, z, kf.diffuse(1), start=ONES).at_bound == {"q": 0}


def test_a_search_that_ends_on_a_unit_root_starts_again():
    """With a sensor's noise it is no plain ARMA. statsmodels' SARIMAX reaches -9.692 without."""
    macro = pytest.importorskip("statsmodels.datasets.macrodata").load_pandas().data
    found = kf.fit(
        lambda mean, **rest: kf.kalman_linear(**kf.arima(**rest)(1), Z=1e-9, offset=mean),
        macro.unemp,
        lambda mean, **rest: kf.arima(**rest).prior(),
        start={"mean": 1, "q": 1, "ar": [0, 0], "ma": [0, 0]},
        bounds={"mean": (None, None), "ar": "stationary", "ma": "invertible"},
    )
    assert found.log_likelihood > -9.7


@pytest.mark.parametrize(
    ("build", "z", "prior", "start"),
    [
        (level, [0.1] * 24, (0, 1e6), ONES),
        (level, [0] * 24, kf.diffuse(1), ONES),
        (
            lambda q, Z: kf.kalman_linear(**kf.local_trend(0, q)(1), Z=Z),
            np.arange(24) * 0.3 + 7,
            kf.diffuse(2),
            ONES,
        ),
        (
            lambda mean, Z: kf.kalman_linear(Phi=0, Xi=0, A=1, Z=Z, offset=mean),
            [5.0] * 24,
            (0, 0),
            {"mean": 1, "Z": 1},
        ),
    ],
    ids=["constant", "zeros", "a line", "a mean"],
)
def test_data_with_no_noise_end_the_search(build, z, prior, start):
    for packets in z, kf.each([z]):  # the first is searched many points at a time
        found = kf.fit(build, packets, prior, start=start)
        assert "predicts the readings exactly" in found.message
        assert not found.converged
    assert found.evaluations < 300


def test_a_level_in_the_packet_is_no_regressor():
    flows = np.random.default_rng(0).normal(size=40).cumsum()
    known = kf.fit(
        lambda Z: kf.kalman_linear(Phi=1, Xi=0.5, A=1, Z=Z), flows, kf.diffuse(1), start={"Z": 1}
    )
    packets = [(0.5, 1, None, None, 1, z) for z in flows]
    found = kf.fit(kf.kalman_dynamic, packets, kf.diffuse(1), start={"Z": 1})
    assert (found.aic, found.bic) == pytest.approx((known.aic, known.bic))
