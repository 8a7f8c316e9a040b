"""A fit for each series."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from kalfold._tools.nile import FLOWS

pd = pytest.importorskip("pandas")
ONES, UNKNOWN, NILE = {"q": 1, "Z": 1}, kf.diffuse(1), np.array(FLOWS, float)


def level(q, Z):
    return kf.kalman_linear(Phi=1, Xi=q, A=1, Z=Z)


def walks(*lengths):
    rng = np.random.default_rng(0)
    return [
        10.0 ** rng.uniform(-3, 3) * (rng.normal(size=n).cumsum() / 3 + rng.normal(size=n))
        for n in lengths
    ]


def assert_as_alone(build, series, prior, **options):
    found = kf.fit_many(build, series, prior, **options)
    assert found.reason is None
    for s, packets in enumerate(series):
        alone = kf.fit(build, kf.each([packets]), prior, **options)
        assert found.message[s] == alone.message
        for name in "log_likelihood", "aic", "bic":
            assert getattr(found, name)[s] == pytest.approx(getattr(alone, name), abs=2e-3)
        for name, error in alone.standard_errors.items():
            assert_allclose(found.standard_errors[name][s], error, rtol=0.02)
            assert not np.any(abs(found.params[name][s] - alone.params[name]) > error / 100)
    return found


def test_each_series_gets_what_it_would_alone():
    series = [*walks(20, 25, 60), np.diff(walks(41)[0]), np.where(NILE < 700, np.nan, NILE)]
    found = assert_as_alone(level, series, UNKNOWN, start=ONES)
    assert found.at_bound["q"][3] == 0
    assert np.isnan(found.at_bound["q"][4])


def test_an_array_runs_in_lanes():
    found = kf.fit_many(level, np.outer([1, 2, 3], NILE), UNKNOWN, start=ONES)
    assert found.reason is None
    assert_allclose(found.params["q"], np.array([1, 4, 9]) * 1469.1, rtol=1e-3)
    assert found.smooth().x.shape == (3, 100, 1)


def test_hopeless_series_spoil_no_other():
    series = [NILE, [7.0] * 100, [], [np.nan] * 100, [3.0], np.r_[NILE[:99], np.inf], NILE / 10]
    found = kf.fit_many(level, series, UNKNOWN, start=ONES)
    assert_array_equal(np.flatnonzero(found.converged), [0, 6])
    assert_allclose(found.params["q"][[0, 6]], [1469.1, 14.691], rtol=1e-3)
    for message, cause in zip(found.message[1:], ["exactly", *["no readings"] * 3, "infinity"]):
        assert cause in message
    assert_allclose(found.forecast(1).expected.ravel()[[0, 1, 6]], [798.37, 7, 79.837], rtol=1e-4)
    assert [one and one.ok for one in found.diagnose()][::2] == [True, None, None, True]


def test_data_with_no_noise_from_a_known_start():
    def trend(q, Z):
        return kf.kalman_linear(**kf.local_trend(0, q)(1), Z=Z)

    series = [[0.1] * 24, np.arange(24) * 0.3 + 7, NILE[:24]]
    found = kf.fit_many(trend, series, ([0, 0], 1e6), start=ONES)
    assert_array_equal(found.converged, [False, False, True])


def table(library="pandas"):
    rows = {"<id>": ["b"] * 100 + ["a"] * 50, "year": np.r_[1871:1971, 1871:1921]}
    rows["z"] = np.r_[NILE, NILE[:50]]
    return pytest.importorskip(library).DataFrame(rows)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_long_table_keeps_its_ids(library, capsys):
    pytest.importorskip("tqdm")
    options = {"by": "<id>", "time": "year", "progress": True}
    made = kf.fit_many(level, table(library), UNKNOWN, start=ONES, **options)
    assert "2/2" in capsys.readouterr().err
    for found in made, pickle.loads(pickle.dumps(made)):
        frame = found.to_frame()
        assert type(frame) is type(table(library))
        assert list(found.ids) == ["a", "b"]
        assert list(frame["q"])[1] == pytest.approx(1469.1, rel=1e-3)
        assert list(found.forecast(1).index) == [1921, 1971]
        assert_allclose(found.scan().log_likelihood, found.log_likelihood)
        assert "&lt;id&gt;" in found._repr_html_()
        assert "2 converged" in repr(found)


@pytest.mark.sweep
def test_a_dask_frame_is_fitted_on_a_cluster():
    dd, distributed = map(pytest.importorskip, ["dask.dataframe", "distributed"])
    options = {"start": ONES, "by": "<id>", "time": "year"}
    local = kf.fit_many(level, table(), UNKNOWN, **options)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None):
        frame = dd.from_pandas(table(), npartitions=4)
        found = kf.fit_many(level, frame, UNKNOWN, **options, progress=True)
        assert_allclose(found.forecast(2).expected, local.forecast(2).expected, rtol=1e-5)
    assert list(found.ids) == ["a", "b"]
    assert_allclose(found.params["q"], local.params["q"], rtol=1e-4)


@pytest.mark.sweep
def test_a_prior_that_depends_on_the_parameters():
    series = [np.convolve(z, [1, 0.6]) for z in np.random.default_rng(0).normal(size=(2, 80))]
    assert_as_alone(
        lambda **given: kf.kalman_linear(**kf.arima(**given)(1), Z=0),
        series,
        lambda **given: kf.arima(**given).prior(),
        start={"ar": [0], "ma": [0], "q": 1},
        bounds={"ar": "stationary", "ma": "invertible"},
    )


@pytest.mark.sweep
def test_regressors_and_a_prior_at_the_first_reading():
    def build(q, Z):
        model = kf.combine(kf.regression(["x"]), kf.local_level(q))
        return kf.varying(lambda row: kf.kalman_linear(**model(1, regressors=row), Z=Z))

    X = np.random.default_rng(1).normal(size=(2, 100, 1))
    z = NILE + 50 * X[..., 0]
    series = list(map(kf.columns, X, z))
    found = assert_as_alone(build, series, kf.at_first_reading(kf.diffuse(2)), start=ONES)
    stacked = kf.fit_many(build, kf.columns(X, z), kf.diffuse(2), start=ONES)
    assert stacked.reason is None
    assert stacked.forecast(X[0, :3]).expected.shape == (2, 3, 1)
    assert_allclose(found.components()["x"].x[:, 0, 0], 50, atol=30)


@pytest.mark.sweep
def test_a_filter_that_is_not_linear():
    def build(q, Z):
        return kf.kalman_extended(f=lambda x: x, h=np.exp, Xi=q, Z=Z)

    assert_as_alone(build, [NILE / 1000, NILE[::-1] / 1000], (0, 0.01), start=ONES)


@pytest.mark.sweep
def test_a_default_bound_that_binds_warns_once():
    def build(Phi, q):
        return kf.kalman_linear(Phi=Phi, Xi=q, A=1, Z=0)

    series = [kf.simulate(build(Phi, 1), 99, (0, 1), seed=0)[1] for Phi in (0.6, -0.6, -0.7)]
    with pytest.warns(UserWarning, match="Phi is below 0") as caught:
        found = kf.fit_many(build, series, (0, 1), start={"Phi": 0.5, "q": 1})
    assert len(caught) == 1
    assert_array_equal(found.converged, [True, False, False])


def test_what_cannot_run_in_lanes_is_searched_one_by_one():
    found = kf.fit_many(lambda **given: kf.gated(level(**given)), [NILE], UNKNOWN, start=ONES)
    assert found.reason == "it has a gate"
    assert found.params["q"] == pytest.approx([1469.1], rel=1e-3)


def test_a_fault_that_all_series_share_is_raised():
    with pytest.raises(kf.KalmanError, match="x has 2"):
        kf.fit_many(level, [NILE, NILE], kf.diffuse(2), start=ONES)


def test_a_coefficient_that_is_positive_by_default_is_not_scaled_with_the_variances():
    def fading(a, q, Z):
        return kf.kalman_linear(Phi=a, Xi=q, A=1, Z=Z)

    z = kf.simulate(fading(0.7, 1, 0.5), 300, (0, 2), seed=0)[1].ravel()
    found = kf.fit_many(fading, [z, 10 * z, 1e4 * z], UNKNOWN, start={"a": 0.5, **ONES})
    assert_allclose(found.params["a"], found.params["a"][0], rtol=1e-3)
    assert found.params["a"][0] == pytest.approx(0.7, abs=2 * found.standard_errors["a"][0])
