import datetime
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from tests.support import tracker

MODELS = {
    "level": kf.local_level(0.7),
    "trend": kf.local_trend(0.3, 0.2),
    "velocity": kf.constant_velocity([[2, 0.5], [0.5, 3]], axes=2),
    "acceleration": kf.constant_acceleration(0.4),
    "seasonal": kf.seasonal(7.5, 0.1, harmonics=2),
    "cycle": kf.cycle(6.5, [0.1, 0.2], damping=0.8, axes=2),
    "combined": kf.combine(kf.local_level(0.3), kf.seasonal(5, 0.2)),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def irregular(model, Z=0.5, **options):
    return kf.varying(lambda dt: kf.kalman_linear(**model(dt), Z=Z, **options))


def test_constant_velocity_is_the_textbook_tracker():
    for name, matrix in kf.constant_velocity(1, axes=2)(0.1).items():
        assert_allclose(matrix, tracker(0.1)[name], rtol=1e-15)


def test_constant_acceleration_agrees_with_filterpy():
    common = pytest.importorskip("filterpy.common")
    matrices = kf.constant_acceleration(0.3, axes=2)(1.7)
    assert_allclose(matrices["Xi"], common.Q_continuous_white_noise(3, 1.7, 0.3, block_size=2))
    peer = common.kinematic_kf(2, 2, 1.7)
    assert_allclose(matrices["Phi"], peer.F)
    assert_array_equal(matrices["A"], np.eye(6)[[0, 3]])


def test_local_trend_adds_a_random_walk_to_an_integrated_one():
    assert_allclose(kf.local_trend(5, 3)(2)["Xi"], [[10 + 8, 6], [6, 6]])


def test_two_steps_of_one_equal_one_of_two(engine, form):
    step, still = irregular(kf.constant_velocity(1), form=form), ([0, 0], 0)
    prior, carried = (still, 0) if form != "information" else (([0, 0], 1), [[5, 2], [2, 1]])
    for dts in [1.0, 1.0], [2.0], [0.0, 2.0, 0.0]:
        state = kf.fold(step, kf.columns(dts, [np.nan] * len(dts)), prior, engine=engine)
        assert_allclose(state.P, np.array([[8 / 3, 2], [2, 2]]) + carried, rtol=1e-13)


@every_model
@given(a=st.floats(0, 20), b=st.floats(0, 20))
def test_steps_compose(model, a, b):
    first, second, both = model(a), model(b), model(a + b)
    assert_allclose(second["Phi"] @ first["Phi"], both["Phi"], rtol=1e-12, atol=1e-12)
    Xi = second["Phi"] @ first["Xi"] @ second["Phi"].T + second["Xi"]
    assert_allclose(Xi, both["Xi"], rtol=1e-12, atol=1e-12)


@every_model
def test_irregular_time_compiles(model, engine):
    rng, n = np.random.default_rng(1), len(model)
    dts, zs = rng.exponential(1, 12), rng.normal(size=(12, len(model(1)["A"])))
    dts[[0, 5]] = 0
    prior = np.zeros(n), 2.0
    track = kf.scan(irregular(model), kf.columns(dts, zs), prior, engine=engine)
    assert track.engine == engine, track.reason
    given = [(m["Xi"], m["Phi"], None, None, m["A"], z) for m, z in zip(map(model, dts), zs)]
    expected = kf.scan(kf.kalman_dynamic(0.5), given, prior, engine="plain")
    assert_allclose(track.x, expected.x, rtol=1e-10, atol=1e-13)
    assert_allclose(track.P, expected.P, rtol=1e-10, atol=1e-13)


def test_a_model_may_be_built_from_the_packet(engine):
    step = kf.varying(lambda u: kf.kalman_linear(**kf.local_level(u[1])(u[0]), Z=1))
    track = kf.scan(step, [((2.0, 3.0), np.nan), ((0.5, 4.0), np.nan)], (0, 1), engine=engine)
    assert track.engine == engine, track.reason
    assert_allclose(track.P.ravel(), [7, 9])


@pytest.mark.parametrize("name", ["level", "seasonal"])
@pytest.mark.parametrize(("dt", "cause"), [(-1e-9, "backwards"), (np.nan, "dt must be finite")])
def test_a_bad_time_step_is_an_error_that_keeps_the_state(name, dt, cause, engine):
    model = MODELS[name]
    step, prior = irregular(model), (np.zeros(len(model)), 1)
    with pytest.raises(kf.KalmanError, match=cause) as caught:
        kf.fold(step, kf.columns([1.0, 2.0, dt], [1.0, 2.0, 3.0]), prior, engine=engine)
    assert caught.value.index == 2
    good = kf.fold(step, [(1.0, 1.0), (2.0, 2.0)], prior, engine="plain")
    assert_allclose(caught.value.state.x, good.x)


def test_time_cannot_run_backwards_without_noise_either(engine):
    with pytest.raises(kf.KalmanError, match="backwards"):
        kf.fold(irregular(kf.constant_velocity(0)), [(-1, 1.0)], ([0, 0], 1), engine=engine)


def test_trend_and_season_are_recovered_from_irregular_readings():
    def signal(t):
        return 3 + 0.5 * t + 2 * np.sin(2 * np.pi * t / 7) - np.cos(4 * np.pi * t / 7)

    dts = np.random.default_rng(2).uniform(0.2, 2, 20)
    model, t = kf.combine(kf.local_trend(0, 0), kf.seasonal(7, harmonics=2)), dts.cumsum()
    step = irregular(model)
    state = kf.fold(step, kf.columns(dts, signal(t)), kf.diffuse(6), engine="plain")
    assert_allclose(state.x[:2], [3 + 0.5 * t[-1], 0.5])
    ahead = kf.forecast(step, [(1.25, None)], state, engine="plain")
    assert_allclose(ahead.expected[0], signal(t[-1] + 1.25))


def test_a_harmonic_at_half_the_sampling_rate_leaves_one_state_unknown():
    model = kf.combine(kf.local_level(0), kf.seasonal(4, harmonics=2))
    step = kf.kalman_linear(**model(1), Z=1)
    state = kf.fold(step, [1.0, 5, 2, 8] * 3, kf.diffuse(5), engine="plain")
    assert_array_equal(np.isinf(state.variance), [False] * 4 + [True])
    assert_allclose(kf.forecast(step, 4, state, engine="plain").expected[:, 0], [1, 5, 2, 8])


def test_names():
    assert kf.constant_velocity(1).names == ("position", "velocity")
    assert kf.constant_velocity(1, axes=2).names == ("x", "x_velocity", "y", "y_velocity")
    assert kf.local_level(1, axes=4).names == ("x1", "x2", "x3", "x4")
    assert kf.seasonal(3, axes=["a", "b"]).names[1:3] == ("a_season1_ahead", "b_season1")
    level = kf.local_level(1)
    assert kf.combine(kf.combine(level, level), level).names == ("level", "level_2", "level_3")


def test_each_axis_has_its_own_noise():
    assert_array_equal(kf.local_level([1, 2], axes=2)(3)["Xi"], [[3, 0], [0, 6]])
    assert_array_equal(np.diag(kf.seasonal(5, [1, 2], axes=2)(3)["Xi"]), [3, 3, 6, 6])


def test_a_model_keeps_nothing_that_its_user_can_change():
    q = np.array([1.0, 2.0])
    model = kf.local_level(q, axes=2)
    q[:] = 9
    model(1)["Xi"][:] = 9
    assert_array_equal(model(1)["Xi"], [[1, 0], [0, 2]])


@every_model
def test_models_pickle(model):
    assert_array_equal(pickle.loads(pickle.dumps(model))(2)["Xi"], model(2)["Xi"])


def test_a_single_precision_step_gives_single_precision(engine):
    ones = np.ones(3, np.float32)
    prior = np.zeros(2, np.float32), 1
    state = kf.fold(irregular(MODELS["trend"]), kf.columns(ones, ones), prior, engine=engine)
    assert state.P.dtype == np.float32


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: kf.local_level(-1), "q must be positive semi-definite"),
        (lambda: kf.local_trend(1, np.nan), "q_slope must be finite"),
        (lambda: kf.constant_velocity([1, 2, 3], axes=2), "q is for 3 entries, but axes has 2"),
        (lambda: kf.constant_velocity(1, axes=0), "axes must be a whole number"),
        (lambda: kf.constant_velocity(1, axes="east"), "axes must be a list"),
        (lambda: kf.constant_velocity(1, axes=["a", "a"]), "different strings"),
        (lambda: kf.seasonal(0), "period must be positive"),
        (lambda: kf.seasonal(7, harmonics=1.5), "harmonics must be a whole number"),
        (lambda: kf.local_level(1)([1, 2]), "dt must be one real number"),
        (lambda: kf.local_level(1)(datetime.timedelta(1)), "intervals"),
        (lambda: kf.local_level(1)(np.timedelta64(1, "ns")), "intervals"),
        (lambda: kf.combine([kf.local_level(1)]), r"combine\(a, b\)"),
        (lambda: kf.combine(kf.local_level(1), MODELS["velocity"])(1), r"have \[1, 2\]"),
        (lambda: kf.Model(["a"], lambda dt: {"Phi": 1})(1), "dict of Phi, Xi and A"),
        (lambda: kf.Model(["a"], kf.constant_velocity(1))(1), "names 1 state,"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(kf.KalmanError, match=cause):
        call()
