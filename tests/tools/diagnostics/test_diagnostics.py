import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from kalfold._tools.diagnostics.residuals import gated_mean
from kalfold._tools.nile import FLOWS
from tests.support import tracker

PRIOR = np.zeros(4), 1
RIGHT = kf.kalman_linear(**tracker())
WHITE = kf.kalman_linear(Phi=0, Xi=0.5, A=1, Z=0.5)  # its residuals are its readings


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def diagnosis(step, z, prior=(0, 1)):
    return kf.diagnose(kf.scan(step, z, prior))


@pytest.fixture(scope="module")
def runs():
    return [kf.simulate(RIGHT, 200, PRIOR, seed=seed) for seed in range(40)]


def test_a_right_model_passes(runs):
    found = [diagnosis(RIGHT, z, PRIOR) for _, z in runs]
    assert sum(not one.ok for one in found) <= 2  # 0.4 are expected
    assert "consistent with the data: 400 innovations" in repr(found[0])


@pytest.mark.parametrize(("factor", "advice"), [(4, "Xi is too large"), (1 / 4, "Xi is too small")])
def test_a_z_that_is_wrong_by_four_is_flagged(runs, factor, advice):
    wrong = kf.kalman_linear(**tracker() | {"Z": tracker()["Z"] * factor})
    for _, z in runs:
        found = diagnosis(wrong, z, PRIOR)
        assert not found.ok
        assert "size" in found.problems
        assert f"Z or {advice}" in found.verdict


@pytest.mark.sweep
def test_false_alarms_come_at_about_the_stated_rate():
    tracks = kf.scan_many(WHITE, noise((400, 100)), (0, 1), keep=("innovations", "D"))
    alarms = sum(not kf.diagnose(track, probability=0.9).ok for track in tracks)
    assert 20 <= alarms <= 60  # 40 ± 6


@pytest.mark.parametrize(
    ("z", "problem", "words"),
    [
        (noise(400) + 0.3, "bias", "lean to one side"),
        ((noise(401)[1:] + noise(401)[:-1]) / 2**0.5, "correlation", "the filter lags"),
        (np.diff(noise(401)) / 2**0.5, "correlation", "Xi is too large for Z"),
        (np.where(np.arange(400) == 17, 7, noise(400)), "outliers", "packet 17 at 7 standard"),
    ],
)
def test_each_fault_is_named(z, problem, words):
    found = diagnosis(WHITE, z)
    assert problem in found.problems
    assert "size" not in found.problems
    assert words in found.verdict
    assert_array_equal(found.outliers, [17] * (problem == "outliers"))


@pytest.mark.parametrize("period", [7, 24, 365])
def test_a_season_is_found_however_long_and_through_gaps(period):
    z = np.resize(noise(period), 2000) * 0.6 + noise(4000)[2000:] * 0.8
    z[noise(6000)[4000:] > 1] = np.nan
    track = kf.scan(WHITE, z, (0, 1))
    found = kf.diagnose(track)
    assert f"season or cycle of about {period} steps" in found.verdict
    assert found.autocorrelation.argmax() == period - 1
    assert kf.diagnose(track, lags=5).autocorrelation.shape == (5, 1)


@pytest.mark.sweep
def test_the_nile_agrees_with_statsmodels():
    sm = pytest.importorskip("statsmodels.api")
    peer = sm.tsa.UnobservedComponents(np.array(FLOWS, float), "llevel", use_exact_diffuse=True)
    errors = peer.filter([15099, 1469.1]).standardized_forecasts_error[0, 1:]
    found = diagnosis(kf.kalman_linear(Phi=1, Xi=1469.1, A=1, Z=15099), FLOWS, kf.diffuse(1))
    assert found.ok
    assert np.isnan(found.residuals[0, 0])
    assert_allclose(found.residuals[1:, 0], errors, rtol=1e-6)
    assert_allclose(
        found.autocorrelation[:, 0],
        np.correlate(errors, errors, "full")[99:109] / (errors @ errors),
        rtol=1e-5,
    )
    chi2 = pytest.importorskip("scipy.stats").chi2
    assert_allclose(found.nis_limits, np.array(chi2.interval(1 - 0.01 / 4, 99)) / 99)


@pytest.mark.sweep
def test_residuals_add_up_to_the_nis_through_gaps(runs, form):
    z = np.where(noise((200, 2)) > 1, np.nan, runs[0][1])
    track = kf.scan(kf.kalman_linear(**tracker(), form=form), z, PRIOR)
    found = kf.diagnose(track)
    assert found.ok
    assert_array_equal(np.isnan(found.residuals), np.isnan(z))
    assert_allclose(np.nansum(found.residuals**2, 1), track.nis, rtol=1e-9)


@pytest.mark.parametrize("Z", [2, 8])
@pytest.mark.sweep
def test_complex_readings(Z):
    right, used = (kf.kalman_linear(Phi=0.9j, Xi=1, A=[[1], [1j]], Z=value) for value in (2, Z))
    z = kf.simulate(right, 300, (0, 1), seed=1)[1]
    z[5] = np.nan
    assert diagnosis(used, z).ok == (Z == 2)


def test_an_exact_sensor_read_twice_counts_once():
    found = diagnosis(kf.kalman_linear(Phi=0, Xi=1, A=[[1], [1]], Z=0), noise((99, 1)) * [1, 1])
    assert found.ok
    assert np.isnan(found.residuals[:, 1]).all()


def test_a_gate_that_works_is_no_fault():
    z = noise(20_000)
    z[::100] = 50
    found = diagnosis(kf.gated(WHITE, probability=0.95), z)
    assert found.ok
    assert found.nis < 0.8
    assert "readings that the gate rejected" in found.verdict


@pytest.mark.parametrize("z", [noise(300) * 5, np.full(300, 99.0)])
def test_a_gate_that_rejects_much_is_a_fault(z):
    assert "rejections" in diagnosis(kf.gated(WHITE), z).problems


def test_a_gate_that_rejects_a_run_has_lost_track():
    z = noise(300)
    z[100:110] += 50
    found = diagnosis(kf.gated(WHITE), z)
    assert found.problems == ("rejections",)
    assert "10 readings in a row, from packet 100" in found.verdict
    z[103:110] -= 50
    assert diagnosis(kf.gated(WHITE), z).ok


@pytest.mark.parametrize("loud", [slice(0, 100), slice(100, 200), slice(150, 300)])
def test_a_variance_that_changes_is_found_wherever_it_does(loud):
    z = noise(300)
    z[loud] *= 1.8
    found = diagnosis(WHITE, z / z.std())
    assert "variance" in found.problems
    assert "size" not in found.problems


@pytest.mark.parametrize(("freedom", "limit"), [(1, 3.84), (2, 0.1), (5, 60), (40, 50), (1, 1e9)])
def test_the_mean_inside_a_gate(freedom, limit):
    cdf = pytest.importorskip("scipy.stats").chi2.cdf
    expected = freedom * cdf(limit, freedom + 2) / cdf(limit, freedom)
    assert gated_mean(freedom, limit) == pytest.approx(expected, rel=1e-12)


def test_nees_is_the_quadratic_form_and_averages_n(runs):
    truth, z = map(np.array, zip(*runs))
    tracks = kf.scan_many(RIGHT, z, PRIOR)
    errors = truth - tracks.x
    direct = (errors * np.linalg.solve(tracks.P, errors[..., None])[..., 0]).sum(-1)
    assert_allclose(kf.nees(tracks, truth), direct, rtol=1e-9)
    assert kf.nees(tracks, truth).mean() == pytest.approx(4, rel=0.1)


def test_nees_is_nan_where_nothing_is_known():
    step = kf.kalman_linear(**kf.constant_velocity(1)(1), Z=1)
    found = kf.nees(kf.scan(step, [1, 2, 3], kf.diffuse(2)), [[1, 1], [2, 1], [None, 1]])
    assert_allclose(found, [np.nan, 0, np.nan], atol=1e-20)


def test_nees_is_infinite_for_an_error_that_p_rules_out():
    track = kf.scan(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=0), [3, 3], (0, 1))
    assert_array_equal(kf.nees(track, [3, 4]), [0, np.inf])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: kf.diagnose(kf.smooth(WHITE, [1, 2], (0, 1))), "make it with scan"),
        (lambda: kf.diagnose(kf.scan(WHITE, [None], (0, 1))), "needs readings"),
        (lambda: kf.diagnose(kf.scan(WHITE, [], (0, 1))), "needs readings"),
        (lambda: kf.diagnose([1, 2]), "takes a Track"),
        (lambda: kf.diagnose(kf.scan(WHITE, [1], (0, 1)), probability=1), "below 1"),
        (lambda: kf.nees(kf.scan(WHITE, [1, 2], (0, 1)), [[1, 2]]), r"must be \(2, 1\)"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(kf.KalmanError, match=cause):
        call()


RARE = kf.kalman_linear(Phi=0, Xi=1e-6, A=1, offset=np.log(0.3), Z=kf.poisson())
HEAVY = kf.robust(kf.kalman_linear(Phi=0, Xi=1e-6, A=1, Z=1))
NO_VARIANCE = kf.robust(kf.kalman_linear(Phi=0, Xi=1e-6, A=1, Z=1), dof=2)


@pytest.mark.parametrize(
    ("step", "law", "setting"),
    [(RARE, "poisson", 0.3), (HEAVY, "standard_t", 4), (NO_VARIANCE, "standard_t", 2)],
)
def test_heavy_tails_pass_where_the_model_has_them(step, law, setting):
    draw = getattr(np.random.default_rng(0), law)
    found = [diagnosis(step, draw(setting, 300)) for _ in range(30)]
    assert sum(not one.ok for one in found) <= 2  # 0.3 are expected


def test_noise_with_no_variance_fails_if_its_scale_is_wrong():
    assert (
        "size" in diagnosis(NO_VARIANCE, 3 * np.random.default_rng(0).standard_t(2, 300)).problems
    )


def test_counts_that_are_too_spread_or_hold_a_spike_fail():
    rng = np.random.default_rng(0)
    assert "size" in diagnosis(RARE, rng.poisson(rng.gamma(0.2, 1.5, 1000))).problems
    counts = rng.poisson(0.3, 300)
    counts[77] = 15
    assert_array_equal(diagnosis(RARE, counts).outliers, [77])
