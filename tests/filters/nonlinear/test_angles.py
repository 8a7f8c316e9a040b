import pickle

import numpy as np
import pytest

import kalfold as kf
from tests.filters.crossing import forms_and_engines

FILTERS = pytest.mark.parametrize("build", [kf.kalman_extended, kf.kalman_unscented])
DEGREES = kf.wrapped(period=360)


def same(x):
    return x


def compass(x):
    return (x + 180) % 360 - 180


def test_agrees_with_the_phase_of_a_quotient():
    a, b = np.random.default_rng(0).uniform(-50, 50, (2, 100))
    np.testing.assert_allclose(kf.wrapped()(a, b), np.angle(np.exp(1j * (a - b))), atol=1e-13)


def test_only_the_listed_components_wrap():
    np.testing.assert_array_equal(
        kf.wrapped(0, -1, period=360)([350] * 3, [0] * 3), [-10, 350, -10]
    )


def test_a_small_difference_is_exact():
    assert kf.wrapped()(1e-300, 0) == 1e-300


def test_shape_type_and_gaps_are_kept():
    a = np.float32([[359], [np.nan]])
    np.testing.assert_array_equal(DEGREES(a, a * 0), np.float32([[-1], [np.nan]]), strict=True)


def test_pickles_under_its_public_name():
    stored = pickle.dumps(kf.wrapped(1, period=24))
    assert b"_filters" not in stored
    assert repr(pickle.loads(stored)) == "wrapped(1, period=24.0)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.wrapped([0, 1]), "each component must be an index"),
        (lambda: kf.wrapped(True, False), "each component must be an index"),
        (lambda: kf.wrapped(period=0), "period must be positive"),
        (lambda: kf.wrapped(period=np.inf), "period must be finite"),
        (lambda: kf.wrapped(2)([1, 2], [1, 2]), "component 2, but the vector has 2 entries"),
        (lambda: kf.wrapped()([1, 2], 1), "b has shape"),
        (lambda: kf.wrapped()(1j, 1), "complex"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(kf.KalmanError, match=message):
        call()


@FILTERS
@pytest.mark.parametrize("h", [same, compass])
@forms_and_engines
def test_a_reading_across_the_cut(build, h, form, engine):
    step = build(f=same, h=h, Xi=0, Z=1, residual=DEGREES, form=form)
    track = kf.scan(step, [-179], (179, 1), engine=engine)
    assert track.engine == engine
    np.testing.assert_allclose([*track.last, track.innovations.item()], [180, 0.5, 2])


def test_the_unscented_mean_of_points_on_both_sides_of_the_cut(engine):
    step = kf.kalman_unscented(
        f=compass, h=compass, Xi=0, Z=1, residual=DEGREES, state_residual=DEGREES
    )
    track = kf.forecast(step, 1, (179, 25), engine=engine)
    np.testing.assert_allclose(
        [*track.last, track.expected.item(), track.D.item()], [179, 25, 179, 26]
    )


def test_a_sigma_point_beyond_half_a_turn_is_refused(engine):
    model = {"f": same, "h": same, "Xi": 0, "Z": 1, "residual": DEGREES, "state_residual": DEGREES}
    with pytest.raises(kf.KalmanError, match=r"more than half a turn.*lower alpha"):
        kf.fold(kf.kalman_unscented(**model), [30], (0, 200**2), engine=engine)
    state = kf.fold(kf.kalman_unscented(alpha=0.5, **model), [30], (0, 200**2), engine=engine)
    assert state.x == pytest.approx(30 * 200**2 / (200**2 + 1))


@FILTERS
def test_a_wrapped_state_smooths_as_an_unwrapped_one(build, form):
    z = 150 + 10 * np.arange(1, 9) + np.random.default_rng(0).normal(0, 2, 8)
    model, prior = {"Xi": 1, "Z": 4, "form": form}, (150, 9)
    step = build(
        f=lambda x: compass(x + 10), h=same, residual=DEGREES, state_residual=DEGREES, **model
    )
    turning = kf.smooth(step, compass(z), prior, engine="plain")
    straight = kf.smooth(
        kf.kalman_linear(Phi=1, Gamma=1, A=1, **model), [(10, v) for v in z], prior, engine="plain"
    )
    np.testing.assert_allclose(compass(turning.x - straight.x), 0, atol=1e-10)
    np.testing.assert_allclose(turning.P, straight.P)


@pytest.mark.costly
@pytest.mark.parametrize("h", [same, compass])
@pytest.mark.parametrize(("n", "sigma"), [(15, 57), (15, 100), (1, 200), (40, 120), (9, 120)])
def test_a_heading_whose_sigma_points_wrap_round(h, n, sigma):
    step = kf.kalman_unscented(f=same, h=lambda x: h(x[0]), Xi=0, Z=30, residual=DEGREES)
    x, P = kf.fold(step, [-150], (np.full(n, 170), sigma**2), engine="plain")
    gain = sigma**2 / (sigma**2 + 30)
    assert (x[0], P[0, 0]) == pytest.approx((170 + 40 * gain, 30 * gain))


def test_compiled_code_follows_a_wrapped_sigma_point_too():
    step = kf.kalman_unscented(f=same, h=compass, Xi=0, Z=30, residual=DEGREES)
    assert step((170, 200**2), -150).x == pytest.approx(170 + 40 * 200**2 / (200**2 + 30))
