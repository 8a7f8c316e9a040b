"""What every Fit does with its own data."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from kalfold._tools.nile import FLOWS

pd = pytest.importorskip("pandas")
ONES, UNKNOWN = {"q": 1, "Z": 1}, kf.diffuse(1)
NILE = pd.Series(FLOWS, pd.date_range("1871", periods=100, freq="YS"), float)


def level(q, Z):
    return kf.kalman_linear(Phi=1, Xi=q, A=1, Z=Z)


def test_it_runs_on_a_copy_of_its_data_with_their_dates():
    z = NILE.copy()
    made = kf.fit(level, z, UNKNOWN, start=ONES)
    z.iloc[:] = 0
    for found in made, pickle.loads(pickle.dumps(made)):
        assert found.scan().log_likelihood == pytest.approx(found.log_likelihood)
        assert found.smooth().index.equals(NILE.index)
        assert found.smooth().x[0, 0] == pytest.approx(1111.67, abs=0.02)  # Durbin and Koopman
        assert found.forecast(2).expected[:, 0] == pytest.approx(798.37, abs=0.02)
        assert found.forecast(2).index[-1] == pd.Timestamp("1972")
        assert found.diagnose().ok


def test_a_stream_is_kept():
    assert len(kf.fit(level, iter(FLOWS), UNKNOWN, start=ONES).scan()) == 100


def test_series_that_share_their_parameters():
    table = pd.DataFrame({"id": np.repeat(["a", "b"], 50), "z": FLOWS})
    by_id = kf.fit(level, table, UNKNOWN, start=ONES, by="id")
    listed = kf.fit(level, kf.each([FLOWS[:50], iter(FLOWS[50:])]), UNKNOWN, start=ONES)
    ends = [kf.fold(by_id.step, z, UNKNOWN).x[0] for z in (FLOWS[:50], FLOWS[50:])]
    for found in by_id, listed:
        assert found.scan().log_likelihood.sum() == pytest.approx(found.log_likelihood)
        assert_allclose(found.forecast(1).expected.ravel(), ends, rtol=1e-4)
        assert found.smooth().x.shape == (2, 50, 1)
        assert [len(one.residuals) for one in found.diagnose()] == [50, 50]


def test_components_and_future_regressors():
    rng, t = np.random.default_rng(0), np.arange(60)
    X = pd.DataFrame(rng.normal(size=(60, 2)), columns=["price", "rain"])
    season = 3 * np.sin(t * np.pi / 2) + np.cos(t * np.pi)
    z = 10 + season - 2 * X.price + rng.normal(size=60) / 100

    def build(Z):
        parts = kf.local_level(0), kf.seasonal(4, harmonics=2), kf.regression(["price", "rain"])
        model = kf.combine(*parts)
        return kf.varying(lambda row: kf.kalman_linear(**model(1, regressors=row), Z=Z))

    found = kf.fit(build, kf.columns(X, z), kf.diffuse(7), start={"Z": 1})
    parts = found.components()
    assert list(parts) == ["level", "season", "price", "rain"]
    for part, truth in zip(parts.values(), (10, season, -2, 0)):
        assert_allclose(part.x[:, 0], truth, atol=0.01)
        assert part.sigma.max() < 0.01
    future = pd.DataFrame({"rain": [0, 0], "price": [1, 2]})
    assert_allclose(found.forecast(future).expected[:, 0], [9, 8], atol=0.02)
    assert_allclose(found.forecast([[1, 0], [2, 0]]).expected[:, 0], [9, 8], atol=0.02)
    with pytest.raises(kf.KalmanError, match="future values"):
        found.forecast(2)


def test_states_without_a_model_have_no_components():
    with pytest.raises(kf.KalmanError, match="no Model"):
        kf.fit(level, FLOWS, UNKNOWN, start=ONES).components()


def test_names_stay_text_in_its_tables():
    name = "<b>\x1b[2J"
    found = kf.fit(lambda q, **Z: level(q, Z[name]), FLOWS, UNKNOWN, start={"q": 1, name: 1})
    assert "\x1b" not in repr(found)
    assert "<b>" not in found._repr_html_()
    assert "&lt;b&gt;" in found._repr_html_()
    assert f"AIC {found.aic:.2f}" in repr(found)
    frame = found.to_frame()
    assert list(frame.index) == ["q", name]
    assert_array_equal(frame.T, [[*found.params.values()], [*found.standard_errors.values()]])
