"""What the extended, iterated and unscented filters share."""

import math
import pickle
from functools import partial, reduce

import numpy as np
import pytest

import kalfold as kf
from tests.filters.crossing import forms_and_engines
from tests.support import NATIVE

BUILDS = {
    "extended": kf.kalman_extended,
    "iterated": partial(kf.kalman_extended, iterations=2),
    "unscented": kf.kalman_unscented,
}
PHI, A = np.array([[1, 0.5], [-0.2, 0.9]]), np.array([[1, 0.3], [0.5, -1]])
NOISES = {"Xi": np.array([[0.2, 0.1], [0.1, 0.3]]), "Z": np.array([[0.5, 0.2], [0.2, 0.8]])}


@pytest.fixture(params=BUILDS)
def build(request):
    return BUILDS[request.param]


def same(x):
    return x


def move(x):
    return PHI @ x


def look(x):
    return A @ x


def readings():
    z = np.random.default_rng(0).normal(size=(8, 2))
    z[2, 0] = z[4] = np.nan
    return z


def assert_same(track, expected, names=("x", "P"), atol=1e-12):
    for name in names:
        np.testing.assert_allclose(getattr(track, name), getattr(expected, name), rtol=0, atol=atol)


@forms_and_engines
def test_equals_the_linear_filter(build, form, engine):
    step, linear = (
        build(f=move, h=look, form=form, **NOISES),
        kf.kalman_linear(Phi=PHI, A=A, **NOISES),
    )
    z, prior = readings(), ([1, -1], [[2, 1], [1, 3]])
    track = kf.scan(step, z, prior, engine=engine)
    assert track.engine == engine
    assert_same(track, kf.scan(linear, z, prior), ("x", "P", "innovations", "D", "log_likelihoods"))


@forms_and_engines
def test_equals_the_linear_smoother(build, form, engine):
    step, z, prior = build(f=move, h=look, form=form, **NOISES), readings(), ([1, -1], 2)
    expected = kf.smooth(kf.kalman_linear(Phi=PHI, A=A, **NOISES), z, prior)
    assert_same(kf.smooth(step, z, prior, engine=engine), expected)


@pytest.mark.parametrize(
    ("form", "engine"),
    [
        *[(form, "plain") for form in ("joseph", "sqrt", "information")],
        pytest.param("joseph", "native", marks=[NATIVE, pytest.mark.sweep]),
    ],
)
def test_a_complex_linear_model(build, form, engine):
    Phi, sensor = PHI * np.exp(0.3j), A + 0.5j * A.T
    model = {"Xi": 0.1, "Z": [[1, 0.3j], [-0.3j, 1]], "form": form}
    z, prior = readings() * (1 - 2j), ([1j, 1], [[2, 1j], [-1j, 3]])
    step = build(f=lambda x: Phi @ x, h=lambda x: sensor @ x, **model)
    track = kf.scan(step, z, prior, engine=engine)
    assert track.engine == engine
    assert_same(track, kf.scan(kf.kalman_linear(Phi=Phi, A=sensor, **model), z, prior))


@pytest.mark.costly
def test_functions_that_cannot_be_traced(build):
    f, h = (np.vectorize(function, signature="(n)->(m)") for function in (move, look))
    z, prior = readings(), ([1, -1], 2)
    track = kf.smooth(build(f=f, h=h, **NOISES), z, prior)
    assert track.engine != "native" and "vectorize" in track.reason
    assert_same(track, kf.smooth(kf.kalman_linear(Phi=PHI, A=A, **NOISES), z, prior), atol=1e-11)


def test_noise_is_taken_before_the_move_and_at_the_prediction(build, engine):
    step = build(f=lambda x: x + 2, h=same, Xi=lambda x: x * x, Z=lambda x: 2 * x)
    assert tuple(kf.fold(step, [7], (1, 1), engine=engine)) == pytest.approx((4, 1.5))


@pytest.mark.parametrize("h", [np.log, math.log, lambda x: 1 / float(x - x)])
def test_a_gap_whose_h_is_undefined_only_predicts(build, h, engine):
    step = build(f=lambda x: x - 2, h=h, Xi=1, Z=lambda x: np.sqrt(x))
    track = kf.smooth(step, [np.nan, np.nan], (1, 1), engine=engine)
    np.testing.assert_allclose([track.x[:, 0], track.P[:, 0, 0]], [[-1, -3], [2, 3]])


def test_the_rest_of_a_reading_is_used_where_h_is_undefined_at_a_gap(build, engine):
    step = build(f=same, h=lambda x: [np.log(x - 9), x], Xi=0, Z=1)
    state = kf.fold(step, [[np.nan, 2]], (0, 1), engine=engine)
    assert tuple(state) == pytest.approx((1, 0.5))


@pytest.mark.costly
@pytest.mark.parametrize(
    ("prior", "Z", "z", "x", "P"),
    [
        pytest.param((0, 1), 1, [2], 1, 0.5, id="counted once"),
        pytest.param((0, 1), 1, [2, None, 4], 2, 1 / 3, id="gap"),
        pytest.param(([0, 0], 1), 1, [None, [2, None]], [1, 0], np.diag([0.5, 1]), id="partial"),
        pytest.param(([[0], [0]], 1), 1, [[2, 4]], [[1], [2]], np.eye(2) / 2, id="column"),
        pytest.param(
            ([0, 0], 1), [1, 3], [[[2], [4]]], [1, 1], np.diag([0.5, 0.75]), id="diagonal"
        ),
        pytest.param((0, 1e-10), 1e-10, [2e-5], 1e-5, 5e-11, id="tiny units"),
        pytest.param((0, 1e20), 1, [1, 3], 2, 0.5, id="huge prior"),
        pytest.param((0, 1), 0, [3, 3], 3, 0, id="exact sensor"),
        pytest.param(([0, 0], [1, 0]), 1, [[2, 2]], [1, 0], np.diag([0.5, 0]), id="singular"),
    ],
)
@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_ordinary_input(build, prior, Z, z, x, P, form):
    engine = "python" if form == "joseph" else "plain"
    state = kf.fold(build(f=same, h=same, Xi=0, Z=Z, form=form), z, prior, engine=engine)
    assert (np.shape(state.x), np.shape(state.P)) == (np.shape(x), np.shape(P))
    np.testing.assert_allclose(state.x, x, rtol=1e-14)
    np.testing.assert_allclose(state.P, P, rtol=1e-14)


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
@pytest.mark.parametrize("mean", [0, 1, 1e6])
def test_an_exact_reading_of_a_sum_may_be_repeated(build, mean, form, engine):
    rng = np.random.default_rng(3)
    step = kf.varying(lambda a: build(f=same, h=lambda x: a @ x, Xi=0, Z=0, form=form))
    for a, x in rng.normal(size=(6, 2, 3)):
        z, K = a @ x * mean + mean % 2, a / (a @ a)
        state = kf.fold(step, [(a, z)] * 3, (x * mean, 1), engine=engine)
        close = 1e-13 * max(mean, 1)
        np.testing.assert_allclose(state.x, x * mean + K * (mean % 2), rtol=0, atol=close)
        np.testing.assert_allclose(state.P, np.eye(3) - np.outer(K, a), rtol=0, atol=close)


@forms_and_engines
def test_three_iterations_count_the_reading_once(form, engine):
    step = kf.kalman_extended(f=same, h=same, Xi=0, Z=1, iterations=3, form=form)
    assert tuple(kf.fold(step, [2], (0, 1), engine=engine)) == pytest.approx((1, 0.5), rel=1e-14)


def test_likelihood(build, engine):
    total = kf.log_likelihood(build(f=same, h=same, Xi=0, Z=1), [2], (0, 1), engine=engine)
    assert round(total, 5) == -2.26551


@forms_and_engines
def test_single_precision_is_kept(build, form, engine):
    step = build(f=lambda x: x * np.float64(1), h=same, Xi=0, Z=1, form=form)
    track = kf.scan(step, np.float32([2, 4]), (np.float32(0), np.float32(1)), engine=engine)
    assert (track.engine, track.x.dtype, track.P.dtype) == (engine, np.float32, np.float32)
    np.testing.assert_allclose(track.x[:, 0], [1, 2], rtol=1e-6)


@pytest.mark.parametrize("shape", [(), (1,), (1, 1)])
def test_functions_get_x_in_the_shape_of_the_prior(build, shape, engine):
    shapes = set()

    def noting(x):
        shapes.add(np.shape(x))
        return x

    kf.fold(build(f=noting, h=noting, Xi=0, Z=1), [2], (np.zeros(shape), 1), engine=engine)
    assert shapes == {shape}


def test_functions_that_reuse_or_change_arrays_do_no_harm(build, engine):
    buffer = np.empty(2)

    def f(x):
        x[:] = PHI @ x
        return x

    def h(x):
        buffer[:] = A @ x
        return buffer

    prior = kf.Estimate(np.ones(2), np.eye(2))
    track = kf.scan(build(f=f, h=h, **NOISES), readings(), prior, engine=engine)
    assert_same(
        track, kf.scan(kf.kalman_linear(Phi=PHI, A=A, **NOISES), readings(), prior), atol=1e-11
    )
    np.testing.assert_array_equal(prior.x, [1, 1])


def test_a_model_that_depends_on_the_packet(build, engine):
    step = kf.varying(lambda u: build(f=lambda x: x + u, h=lambda x: u * x, Xi=u, Z=1))
    linear = kf.varying(lambda u: kf.kalman_linear(Phi=1, Gamma=1, A=u, Xi=u, Z=1))
    u, z = np.array([1, 0.5, 2]), np.array([1, 2, 6.0])
    track = kf.smooth(step, kf.columns(u, z), (0, 1), engine=engine)
    assert track.engine == engine
    assert_same(track, kf.smooth(linear, zip(u, zip(u, z)), (0, 1)))


def test_stop_pickle_and_resume(build):
    step = build(f=np.sin, h=np.exp, Xi=0.1, Z=1, residual=kf.wrapped(), form="sqrt")
    stored = pickle.dumps((step, step((0, 1), 2)))
    assert b"_filters" not in stored
    again, half = pickle.loads(stored)
    assert tuple(again(half, 3)) == tuple(reduce(step, [2, 3], (0, 1)))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"f": lambda x: x[0]}, r"result of f has shape \(1,\), but x has 2 entries"),
        ({"h": lambda x: x[0]}, r"result of h has shape \(1,\), but z has 2 entries"),
        ({"h": lambda x: x[0], "Z": [1, 1]}, r"result of h has shape \(1,\), but Z has 2"),
        ({"h": lambda x: np.outer(x, x)}, r"result of h has shape \(2, 2\)"),
        ({"f": lambda x: None}, "result of f is None"),
        ({"h": lambda x: "far"}, "result of h must hold numbers"),
        ({"f": lambda x: np.log(x - 9)}, "result of f must be finite"),
        ({"h": lambda x: x * np.inf}, "result of h must be finite"),
        ({"h": lambda x: x * 1j}, "result of h is complex"),
        ({"residual": lambda a, b: a[0]}, "result of residual has shape"),
        ({"residual": lambda a, b: a * np.nan}, "result of residual must be finite"),
        ({"Xi": [1, 1, 1]}, "Xi is for 3 entries"),
    ],
)
def test_errors_name_the_function(build, model, message, engine):
    step = build(**{"f": same, "h": same, "Xi": 0, "Z": 1, **model})
    with pytest.raises(kf.KalmanError, match=message) as caught:
        kf.fold(step, np.ones((2, 2)), ([1, 2], 1), engine=engine)
    assert caught.value.index == 0


def test_nan_in_mid_run_keeps_the_last_good_state(build, engine):
    step = build(f=lambda x: x - 1, h=np.sqrt, Xi=0, Z=1e30)
    with pytest.raises(kf.KalmanError, match="result of h must be finite") as caught:
        kf.fold(step, np.ones(9), (3.5, 0.01), engine=engine)
    assert (caught.value.index, caught.value.state.x) == (3, pytest.approx(0.5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"f": PHI}, "f must be a function"),
        ({"h": None}, "h must be a function"),
        ({"state_residual": 1}, "state_residual must be a function"),
        ({"Z": -1}, "Z must be positive semi-definite"),
        ({"form": "ud"}, "known forms"),
    ],
)
def test_bad_arguments(build, arguments, message):
    with pytest.raises(kf.KalmanError, match=message):
        build(**{"f": same, "h": same, "Xi": 0, "Z": 1, **arguments})


@pytest.mark.parametrize("form", ["joseph", "information"])
def test_a_diffuse_prior_is_refused(build, form):
    undetermined = kf.fold(
        kf.kalman_static(1, form="information"), [([1, 0], 1)], kf.diffuse(2), engine="plain"
    )
    for prior in kf.diffuse(2), undetermined:
        with pytest.raises(kf.KalmanError, match="needs a point to linearise at"):
            kf.fold(build(f=same, h=same, Xi=0, Z=1, form=form), [[1, 1]], prior, engine="plain")


def test_a_diffuse_start_that_the_data_have_determined_is_taken(build, form):
    determined = kf.Diffuse(np.zeros(2), np.eye(2), np.zeros((2, 2)))
    step = build(f=same, h=same, Xi=0, Z=1, form=form)
    x, P = kf.fold(step, [[2, 4]], determined, engine="plain")
    np.testing.assert_allclose([x, *P], [[1, 2], [0.5, 0], [0, 0.5]], atol=1e-15)


def test_a_functions_own_exception_comes_through_with_its_place(build):
    step = build(f=lambda x: x - 1, h=lambda x: math.log(x), Xi=0, Z=1e30)
    with pytest.raises(ValueError, match=r"domain|positive") as caught:
        kf.fold(step, [1] * 9, (2.5, 0.01))
    assert caught.value.index == 2
