import math
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from kalfold._engine import record
from kalfold._engine.native import jit
from kalfold._tools.nile import FLOWS
from tests.support import NATIVE

pytest.importorskip("scipy")

NILE, ONES = {"q": 1469.1, "Z": 15099}, {"q": 1, "Z": 1}
UNKNOWN = kf.diffuse(1)


def level(q, Z, **options):
    return kf.kalman_linear(Phi=1, Xi=q, A=1, Z=Z, **options)


def timed_level(q, Z):
    return kf.varying(lambda dt: kf.kalman_linear(**kf.local_level(q)(dt), Z=Z))


def wandering(count, q=0.1, Z=4.0, seed=0):
    steps, noise = np.random.default_rng(seed).normal(size=(2, count))
    return steps.cumsum() * q**0.5 + noise * Z**0.5


def assert_found(found, params, rel=0.002):
    assert found.converged, found.message
    assert found.params == pytest.approx(params, rel=rel, abs=0)


def test_the_nile_from_ones(form):
    found = kf.fit(lambda **given: level(**given, form=form), FLOWS, UNKNOWN, start=ONES)
    assert_found(found, NILE)
    assert found.log_likelihood == pytest.approx(-632.5456, abs=1e-4)
    assert found.log_likelihood == pytest.approx(
        kf.log_likelihood(found.step, FLOWS, UNKNOWN, engine="plain")
    )
    assert not found.at_bound
    assert all(type(value) is float for value in found.params.values())


@pytest.mark.costly
@pytest.mark.parametrize(
    ("q", "Z"), [(1e-10, 1e10), (1e10, 1e-10), (1e-40, 1), (1e40, 1e40), (1, 1e-60), (0, 0)]
)
def test_poor_starts(q, Z):
    assert_found(kf.fit(level, FLOWS, UNKNOWN, start={"q": q, "Z": Z}), NILE)


@pytest.mark.parametrize(("unit", "offset"), [(1e-40, 0), (1e40, 0), (1, 1e10)])
def test_odd_units(unit, offset):
    found = kf.fit(level, np.array(FLOWS) * unit + offset, UNKNOWN, start=ONES)
    assert_found(found, {name: value * unit**2 for name, value in NILE.items()})


def test_a_start_that_strands_on_a_ridge_gets_a_second_search():
    def fading(tau, sigma, noise):
        Xi = -(sigma**2) * np.expm1(-2 / tau)
        return kf.kalman_linear(Phi=np.exp(-1 / tau), Xi=Xi, A=1, Z=noise**2)

    truth = {"tau": 8, "sigma": 2, "noise": 1}
    z = kf.simulate(fading(**truth), 200, (0, 1), seed=2)[1]
    found = kf.fit(fading, z, UNKNOWN, start={"tau": 2e6, "sigma": 2e-7, "noise": 3e-3})
    assert_found(found, kf.fit(fading, z, UNKNOWN, start=truth).params)


def test_single_precision_data():
    prior = kf.diffuse(1, dtype=np.float32)
    assert_found(kf.fit(level, np.array(FLOWS, np.float32), prior, start=ONES), NILE)


@pytest.mark.parametrize(("mean", "sigma"), [(-3, 2), (1e6, 0.1), (2e-9, 1e-9)])
def test_a_mean_and_a_variance_have_their_textbook_errors(mean, sigma):
    z = np.random.default_rng(1).normal(mean, sigma, 200)
    found = kf.fit(
        lambda mean, Z: kf.kalman_linear(Phi=0, Xi=0, Gamma=mean, A=1, Z=Z),
        kf.columns(np.ones(200), z),
        (0, 0),
        start={"mean": 0, "Z": 1},
        bounds={"mean": (None, None)},
    )
    assert_found(found, {"mean": z.mean(), "Z": z.var()}, 1e-3)
    expected = {"mean": z.std() / 200**0.5, "Z": z.var() / 10}
    assert found.standard_errors == pytest.approx(expected, rel=0.01, abs=0)


@pytest.mark.parametrize("bounds", [(-1, 1), (0, None), (None, 1), (None, None)])
def test_an_autoregression_from_a_diffuse_start_has_the_marginal_maximum(bounds):
    """It is least squares but for the term of the design, which is (1, Phi, Phi², ...)."""
    z = kf.simulate(kf.kalman_linear(Phi=0.4, Xi=2, A=1, Z=0), 40, (0, 2), seed=3)[1][:, 0]
    found = kf.fit(
        lambda Phi, q: kf.kalman_linear(Phi=Phi, Xi=q, A=1, Z=0),
        z,
        UNKNOWN,
        start={"Phi": 0.01, "q": 1},
        bounds={"Phi": bounds},
    )
    Phi = np.linspace(0.1, 0.5, 4001)[:, None]
    q = np.mean((z[1:] - Phi * z[:-1]) ** 2, axis=1)
    design = (Phi ** (2 * np.arange(40))).sum(1)
    profile = (np.log(design) - 39 * np.log(2 * np.pi * np.e * q)) / 2
    best = profile.argmax()
    assert_found(found, {"Phi": Phi[best, 0], "q": q[best]})
    bend = np.diff(profile, 2)[best - 1] / 1e-8
    assert found.standard_errors["Phi"] == pytest.approx((-bend) ** -0.5, rel=0.01)
    assert found.aic == pytest.approx(4 - 2 * profile[best])
    assert found.bic == pytest.approx(2 * np.log(39) - 2 * profile[best])


def test_a_vector_autoregression_is_least_squares():
    """Its 40 parameters have textbook values and errors, and take few more evaluations."""
    rng, n, T = np.random.default_rng(4), 5, 150
    truth = kf.kalman_linear(Phi=rng.normal(0, 0.25, (n, n)), Xi=np.eye(n) + 1, A=np.eye(n), Z=0)
    z = 1e4 * kf.simulate(truth, T + 1, (np.zeros(n), 1), seed=0)[1]
    found = kf.fit(
        lambda Phi, Xi: kf.kalman_linear(Phi=Phi, Xi=Xi, A=np.eye(n), Z=0),
        z[1:],
        (z[0], 0),
        start={"Phi": np.zeros((n, n)), "Xi": np.eye(n)},
        bounds={"Phi": "stationary", "Xi": "covariance"},
    )
    assert (found.converged, found.reason) == (True, None)
    assert found.evaluations < 150
    Phi = np.linalg.lstsq(z[:-1], z[1:])[0].T
    shocks = z[1:] - z[:-1] @ Phi.T
    Xi = shocks.T @ shocks / T
    assert_allclose(found.params["Phi"], Phi, atol=1e-4)
    assert_allclose(found.params["Xi"], Xi, rtol=1e-3)
    spread = np.kron(Xi, np.linalg.inv(z[:-1].T @ z[:-1]))
    assert_allclose(found.covariance[:25, :25], spread, atol=0.01 * spread.max())
    wishart = (Xi**2 + np.outer(Xi.diagonal(), Xi.diagonal())) / T
    assert_allclose(found.standard_errors["Xi"], wishart**0.5, rtol=0.01)
    assert "Xi[4, 4] = " in repr(found)


def arma(z, **start):
    kinds = {"ar": "stationary", "ma": "invertible"}
    return kf.fit(
        lambda **given: kf.kalman_linear(**kf.arima(**given)(1), Z=0),
        z,
        lambda **given: kf.arima(**given).prior(),
        start=start | {"q": 1},
        bounds={name: kinds[name] for name in start},
    )


def test_a_unit_root_is_reported():
    noise = np.random.default_rng(2).normal(size=60)
    found = arma(np.diff(noise), ma=[0])
    assert found.message == "converged; ma went to a unit root"
    assert -1 < found.params["ma"][0] < -0.99
    assert found.params["q"] == pytest.approx(noise.var(ddof=1), rel=1e-3)


@pytest.mark.sweep
def test_roots_near_the_unit_circle_leave_the_variance_determined():
    found = arma(np.random.default_rng(0).normal(size=200).cumsum().cumsum(), ar=[0, 0])
    assert found.converged
    assert found.standard_errors["q"] == pytest.approx(found.params["q"] / 10, rel=0.02)


def test_a_singular_covariance_is_reported():
    z = np.random.default_rng(0).normal(size=(200, 1)) * [1, 1] + [[0.1, -0.1], [-0.1, 0.1]] * 100
    found = kf.fit(
        lambda Xi: kf.kalman_linear(Phi=np.zeros((2, 2)), Xi=Xi, A=np.eye(2), Z=0.1),
        z,
        ([0, 0], 0),
        start={"Xi": np.eye(2)},
        bounds={"Xi": "covariance"},
    )
    assert found.message == "converged; Xi went to a singular matrix"
    spreads, ways = np.linalg.eigh(z.T @ z / 200)
    assert_allclose(found.params["Xi"], (spreads[1] - 0.1) * np.outer(*[ways[:, 1]] * 2), rtol=1e-3)


def test_the_scale_of_an_unknown_state_changes_no_criterion():
    scaled = kf.fit(
        lambda q, Z: kf.kalman_linear(Phi=1, Xi=q / 100, A=10, Z=Z), FLOWS, UNKNOWN, start=ONES
    )
    found = kf.fit(level, FLOWS, UNKNOWN, start=ONES)
    assert scaled.log_likelihood == pytest.approx(found.log_likelihood - np.log(10))
    assert (scaled.aic, scaled.bic) == pytest.approx((found.aic, found.bic))


def test_regressors_in_very_different_units():
    rng = np.random.default_rng(0)
    X, z = np.column_stack([np.ones(50), rng.normal(size=50)]), rng.normal(size=50)
    found = kf.fit(kf.kalman_static, kf.columns(X * [1, 1e13], z), kf.diffuse(2), start={"Z": 1})
    assert_found(found, {"Z": np.linalg.lstsq(X, z)[1][0] / 48})


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda q, Z: kf.kalman_extended(f=lambda x: x, h=lambda x: x, Xi=q, Z=Z), "not a linear"),
        (lambda q, Z: kf.interacting([level(q, Z)] * 2, [[0.9, 0.1], [0.2, 0.8]]), "not a linear"),
        (lambda q, Z: level(q, lambda x: Z), "depends on the state"),
    ],
    ids=["extended", "interacting", "a function for Z"],
)
def test_other_filters_that_amount_to_a_level_find_the_same(build, reason):
    prior = FLOWS[0], NILE["Z"]
    found, linear = (kf.fit(b, FLOWS[1:], prior, start=ONES) for b in (build, level))
    assert_found(found, linear.params)
    assert found.standard_errors == pytest.approx(linear.standard_errors, rel=0.01)
    assert found.aic == pytest.approx(linear.aic)
    assert reason in found.reason


@pytest.mark.sweep
def test_a_batch_of_filters_is_fitted_as_its_series_are():
    z, prior = np.reshape(FLOWS, (2, 50)), (np.full((2, 1), 1000.0), np.full((2, 1, 1), 1e5))
    found = kf.fit(lambda q, Z: kf.batched(level(q, Z)), z.T[..., None], prior, start=NILE)
    apart = kf.fit(level, kf.each(z), (1000, 1e5), start=NILE)
    assert_found(found, apart.params)
    assert (found.log_likelihood, found.bic) == pytest.approx((apart.log_likelihood, apart.bic))


def test_build_reads_what_is_current():
    settings = {"share": 1.0}

    def build(q, Z):
        return kf.varying(lambda dt: level(q * dt * settings["share"], Z))

    for settings["share"] in 1.0, 4.0:
        found = kf.fit(build, kf.columns(np.ones(100), FLOWS), UNKNOWN, start=ONES)
        assert_found(found, NILE | {"q": NILE["q"] / settings["share"]})


def test_a_variance_that_goes_to_zero_is_reported():
    steps = np.convolve(np.random.default_rng(0).normal(size=200), [1, 0.5])
    found = kf.fit(level, steps.cumsum(), UNKNOWN, start=ONES)
    assert found.converged
    assert found.at_bound == {"Z": 0}
    assert 0 < found.params["Z"] < 1e-6
    assert found.params["q"] == pytest.approx(np.mean(steps[1:] ** 2), rel=1e-3)
    assert found.standard_errors["q"] == pytest.approx(found.params["q"] / 10, rel=0.01)
    assert math.isnan(found.standard_errors["Z"])
    assert "Z went to its bound of 0" in repr(found)


@pytest.mark.parametrize(("bounds", "end"), [((1, 5000), 5000), ((2e4, None), 2e4)])
def test_a_bound_that_binds_is_reported(bounds, end):
    found = kf.fit(level, FLOWS, UNKNOWN, start={"q": 1, "Z": bounds[0]}, bounds={"Z": bounds})
    assert found.at_bound == {"Z": end}
    held = kf.fit(lambda q: level(q, end), FLOWS, UNKNOWN, start={"q": 1})
    assert_found(found, held.params | {"Z": end})


@pytest.mark.parametrize(
    ("build", "loose"),
    [
        (lambda q, a, b: level(q, a + b), "ab"),
        (lambda q, a, b: level(q, a * b), "ab"),
        (lambda q, a, b: level(q, a), "b"),
    ],
    ids=["sum", "product", "unused"],
)
def test_what_the_data_do_not_determine_is_not_converged(build, loose):
    found = kf.fit(build, FLOWS, UNKNOWN, start={"q": 1, "a": 1, "b": 1})
    assert not found.converged
    assert found.message.endswith("do not determine " + ", ".join(loose))
    assert [name for name, error in found.standard_errors.items() if error == math.inf] == [*loose]
    assert found.params["q"] == pytest.approx(NILE["q"], rel=0.002)


@pytest.mark.parametrize("z", [[5.0] * 30, [], [None] * 3], ids=["constant", "empty", "gaps"])
def test_data_with_no_maximum_are_not_converged(z):
    found = kf.fit(level, z, UNKNOWN, start=ONES)
    assert not found.converged
    assert found.evaluations < 200


def test_values_at_which_the_model_raises_are_stepped_round():
    def build(q, Z):
        return level(math.sqrt(q - 1000) ** 2 + 1000, Z if Z < 2e4 else -1)

    assert_found(kf.fit(build, FLOWS, UNKNOWN, start=ONES), NILE)


@pytest.mark.sweep
def test_a_maximum_where_the_model_stops_working_is_not_converged():
    found = kf.fit(lambda q, Z: level(q, Z if Z < 5000 else -1), FLOWS, UNKNOWN, start=ONES)
    best = kf.fit(lambda q: level(q, 5000), FLOWS, UNKNOWN, start={"q": 1})
    assert not found.converged
    assert found.log_likelihood == pytest.approx(best.log_likelihood, abs=0.01)


def reusing_a_buffer():
    buffer = np.zeros(1)
    for buffer[0] in FLOWS:
        yield buffer


def test_one_shot_packets_are_read_once():
    assert_found(kf.fit(level, reusing_a_buffer(), UNKNOWN, start=ONES), NILE)
    packets = kf.with_intervals(zip(range(0, 200, 2), FLOWS))
    assert_found(kf.fit(timed_level, packets, UNKNOWN, start=ONES), NILE | {"q": NILE["q"] / 2})


def test_a_build_that_needs_plain_floats():
    seen = []

    def build(q, Z):
        seen.append(Z)
        return timed_level(math.exp(math.log(q)), Z)

    assert_found(kf.fit(build, [(1, z) for z in FLOWS], UNKNOWN, start=NILE), NILE)
    assert {type(Z) for Z in seen} == {float}


def test_sensors_of_different_sizes():
    rng = np.random.default_rng(0)
    pairs, singles = rng.normal(0, 2, (30, 2)), rng.normal(0, 0.1, 40)

    def build(**Z):
        A = {"pair": [[1], [1]], "single": 1}
        return kf.varying(lambda name: kf.kalman_linear(Phi=0, Xi=0, A=A[name], Z=Z[name]))

    merged = kf.merge_by_time(pair=enumerate(pairs), single=enumerate(singles))
    found = kf.fit(build, (packet for _, packet in merged), (0, 0), start={"pair": 1, "single": 1})
    assert_found(found, {"pair": np.mean(pairs**2), "single": np.mean(singles**2)})


def test_several_series_pool_their_variance():
    series = [wandering(count, q=0, seed=count) + count for count in (5, 30, 12)]
    packets, priors = kf.each(map(iter, series)), kf.each([UNKNOWN] * 3)
    found = kf.fit(lambda Z: level(0, Z), packets, priors, start={"Z": 1})
    assert_found(found, {"Z": sum(z.var() * len(z) for z in series) / (47 - 3)})
    total = kf.log_likelihood_many(found.step, series, UNKNOWN).sum()
    assert found.log_likelihood == pytest.approx(total)


@pytest.mark.sweep
def test_a_long_table_is_fitted_as_its_series_are():
    pd = pytest.importorskip("pandas")
    series = {name: wandering(count, seed=count) for name, count in zip("abc", (50, 40, 9))}
    rows = [(name, 2 * t, z) for name, zs in series.items() for t, z in enumerate(zs)]
    table = pd.DataFrame(rows, columns=["id", "t", "z"]).sample(frac=1, random_state=0)
    found = kf.fit(timed_level, table, UNKNOWN, start=ONES, by="id", time="t", intervals=True)
    apart = kf.fit(level, kf.each(series.values()), UNKNOWN, start=ONES)
    assert_found(found, apart.params | {"q": apart.params["q"] / 2})
    total = sum(kf.log_likelihood(apart.step, z, UNKNOWN, engine="plain") for z in series.values())
    assert (found.log_likelihood, apart.log_likelihood) == pytest.approx((total, total))


@pytest.mark.sweep
def test_each_series_may_have_its_own_filter():
    def build(a, b):
        return kf.each([level(0, a), level(0, b)])

    found = kf.fit(build, kf.each([[1, 3], [0, 10]]), UNKNOWN, start={"a": 1, "b": 1})
    assert_found(found, {"a": 2, "b": 50})


@pytest.mark.parametrize(
    ("every", "inside"),
    [(8, False), pytest.param(50, True, marks=pytest.mark.sweep)],
    ids=["outer gate", "gate in varying"],
)
def test_a_gated_filter_is_fitted_to_its_good_readings(every, inside):
    z = wandering(600)
    bad = np.arange(600) % every == 5
    clean = kf.fit(level, np.where(bad, np.nan, z), UNKNOWN, start=ONES)

    def build(q, Z):
        gate = kf.gated(level(q, Z), probability=0.99999)
        return kf.varying(lambda _: gate) if inside else gate

    packets = kf.columns(z, z + 100 * bad) if inside else z + 100 * bad
    found = kf.fit(build, packets, UNKNOWN, start={"q": 1e-6, "Z": 1e-6})
    assert_found(found, clean.params)
    assert (kf.scan(found.step, packets, UNKNOWN).rejected == bad).all()


def test_a_gate_that_rejects_most_readings_is_not_converged():
    found = kf.fit(
        lambda Z: kf.gated(level(1e-3, Z), probability=0.3), FLOWS, UNKNOWN, start={"Z": 1}
    )
    assert not found.converged
    assert "the gate rejects" in found.message


@NATIVE
@pytest.mark.sweep
@pytest.mark.parametrize("timed", [False, True])
def test_it_compiles_once(timed, monkeypatch):
    """The first likelihood compiles. Neither the others, nor a fit from other values, do."""
    events = []
    for module, name in (jit, "_loaded"), (record, "_attempt"):

        def noting(*args, _original=getattr(module, name), _name=name, **options):  # noqa: B008
            events.append(_name)
            return _original(*args, **options)

        monkeypatch.setattr(module, name, noting)
    # No other test has a level that is read like this.
    A = [[0], [1], [0], [0], [2], [0]]

    def build(q, Z):
        if timed:
            return kf.varying(lambda dt: kf.kalman_linear(**kf.local_level(q)(dt) | {"A": A}, Z=Z))
        return kf.kalman_linear(Phi=1, Xi=q, A=A, Z=Z)

    z = wandering(60)[:, None] * np.ravel(A) + np.random.default_rng(1).normal(size=(60, 6))
    packets = kf.columns(np.ones(60), z) if timed else z
    found = kf.fit(build, packets, (0, 9), start=ONES)
    assert found.evaluations > 10
    assert 1 <= events.count("_loaded") <= 3  # forward, back, and the filter itself
    assert events.count("_attempt") <= 6
    events.clear()
    kf.fit(build, packets, (0, 9), start={"q": 0, "Z": 1e9})
    assert "_loaded" not in events


def test_it_takes_few_evaluations():
    assert kf.fit(level, wandering(20_000), UNKNOWN, start=ONES).evaluations < 60


def test_progress(capsys):
    pytest.importorskip("tqdm")
    found = kf.fit(level, FLOWS, UNKNOWN, start=ONES, progress=True)
    assert f"{found.evaluations} likelihoods" in capsys.readouterr().err


@pytest.mark.sweep
def test_only_a_rough_likelihood_needs_scipy(monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy.optimize", None)
    assert_found(kf.fit(level, FLOWS, UNKNOWN, start=ONES), NILE)
    with pytest.raises(ImportError, match=r"kalfold\[fit\]"):
        kf.fit(lambda Z: level(1, Z if Z < 5000 else -1), FLOWS, UNKNOWN, start={"Z": 4000})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"start": [1, 1]}, "start must be a dict"),
        ({"start": {"q": 1, "Z": [1, np.nan]}}, r"start\['Z'\] must hold finite real numbers"),
        ({"start": {"q": -1, "Z": 1}}, "positive unless bounds names it"),
        ({"bounds": {"R": (0, 1)}}, "some of q, Z"),
        ({"bounds": {"Z": "positive"}}, '"covariance", "stationary" or "invertible"'),
        ({"bounds": {"Z": "stationary"}}, "root on or beyond the unit circle"),
        ({"start": {"q": 1, "Z": [1, 2]}, "bounds": {"Z": "covariance"}}, "covariance is square"),
        ({"start": {"q": 1, "Z": 0}, "bounds": {"Z": "covariance"}}, "is singular"),
        ({"bounds": {"Z": (2, 1)}}, "low < high"),
        ({"bounds": {"Z": (2, 3)}}, r"outside \(2.0, 3.0\)"),
        ({"build": level(1, 1)}, "build must be a function that makes"),
        ({"build": lambda q, Z: max}, "one of kalfold's filters"),
        ({"packets": [1, 2, math.inf]}, "packet 2: z holds infinity"),
        ({"packets": kf.each([[1], [1, "two"]])}, "series 1, packet 1: z must hold numbers"),
        ({"packets": kf.each([])}, "at least one series"),
        ({"prior": kf.each([UNKNOWN] * 2)}, "prior is for 2 series, but there are 1"),
        ({"prior": kf.diffuse(2)}, "x has 2"),
    ],
)
def test_bad_arguments(changes, cause):
    arguments = {"build": level, "packets": FLOWS, "prior": UNKNOWN, "start": ONES} | changes
    with pytest.raises(kf.KalmanError, match=cause):
        kf.fit(**arguments)


def test_a_fault_in_build_is_not_hidden():
    with pytest.raises(TypeError, match="Z"):
        kf.fit(level, FLOWS, UNKNOWN, start={"q": 1})
