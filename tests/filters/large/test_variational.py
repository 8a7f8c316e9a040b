import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from tests.support import tracker

sparse = pytest.importorskip("scipy.sparse")
linalg = pytest.importorskip("scipy.sparse.linalg")
optimize = pytest.importorskip("scipy.optimize")
problems = pytest.importorskip("benchmarks.large_models")


def pair(M):
    return (lambda x: M @ x), (lambda w: M.conj().T @ w)


KINDS = [np.asarray, sparse.csr_array, sparse.coo_matrix, linalg.aslinearoperator, pair]


def problem(n, b, imaginary=0, seed=0):
    """A dense model with every covariance correlated, readings with gaps, and a prior."""
    random = np.random.default_rng(seed)

    def draw(*shape):
        return random.normal(size=shape) + imaginary * random.normal(size=shape)

    def covariance(size):
        root = draw(size, 2 * size)
        return root @ root.conj().T / size

    model = {"Phi": draw(n, n) / n**0.5, "Xi": covariance(n), "A": draw(b, n), "Z": covariance(b)}
    zs = draw(6, b)
    zs[0, 1] = zs[2] = zs[4, 0] = np.nan
    return model, zs, (draw(n), covariance(n))


def with_kind(model, kind):
    return model | {"Phi": kind(model["Phi"]), "A": kind(model["A"])}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_full_rank_equals_the_linear_filter(kind, imaginary):
    model, zs, prior = problem(5, 3, imaginary)
    keep = ("x", "variance", "log_likelihoods")
    ours = kf.scan(kf.kalman_variational(**with_kind(model, kind), rank=5), zs, prior, keep=keep)
    linear = kf.scan(kf.kalman_linear(**model), zs, prior, engine="plain")
    assert_allclose(ours.x, linear.x, atol=1e-11)
    assert_allclose(ours.log_likelihoods, linear.log_likelihoods)
    assert_allclose(ours.last.P.toarray(), linear.last.P, atol=1e-11)


@pytest.mark.costly
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_at_any_rank_a_step_finds_the_exact_minimum_from_the_state_it_is_given(kind, imaginary):
    model, zs, state = problem(60, 12, imaginary)
    step, linear = (
        kf.kalman_variational(**with_kind(model, kind), rank=3),
        kf.kalman_linear(**model),
    )
    keep = ("x", "D", "nis", "log_likelihoods")
    for z in zs[:2]:
        ours = kf.scan(step, [z], state, keep=keep)
        exact = kf.scan(linear, [z], (state[0], state[1] @ np.eye(60)), keep=keep, engine="plain")
        for name in keep:
            assert_allclose(getattr(ours, name), getattr(exact, name), atol=1e-6, err_msg=name)
        state = ours.last
        assert state.factor.shape[1] <= 3


@pytest.mark.parametrize("kind", [sparse.csr_array, pair])
def test_independent_components_are_exact_at_rank_one(kind):
    n, random = 120, np.random.default_rng(2)
    model = {"Phi": np.diag(random.uniform(0.5, 1, n)), "A": np.eye(n)[::3]}
    noise = {"Xi": random.uniform(0, 1, n), "Z": 10 ** random.uniform(-6, 2, n // 3)}
    zs, prior = random.normal(size=(4, n // 3)), (np.zeros(n), random.uniform(1, 9, n))
    ours = kf.fold(kf.kalman_variational(**with_kind(model, kind), **noise, rank=1), zs, prior)
    exact = kf.fold(kf.kalman_linear(**model, **noise), zs, prior, engine="plain")
    assert_allclose(ours.x, exact.x, atol=1e-9)
    assert_allclose(ours.P.toarray(), exact.P, atol=1e-9)


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_a_covariance_of_low_rank_is_exact_at_that_rank(imaginary):
    model, zs, (x, P) = problem(60, 4, imaginary)
    model, prior = model | {"Xi": 0}, (x, P[:, :3] @ P[:3])
    ours = kf.fold(kf.kalman_variational(**model, rank=3), zs, prior)
    exact = kf.fold(kf.kalman_linear(**model), zs, prior, engine="plain")
    assert_allclose(ours.x, exact.x, atol=1e-7)
    assert_allclose(ours.P.toarray(), exact.P, atol=1e-9)


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_a_diagonal_and_a_factor_are_updated_together_exactly(imaginary):
    model, zs, (x, P) = problem(60, 4, imaginary)
    model |= {"Phi": np.eye(60), "Xi": 0, "A": np.eye(60)[::15], "Z": [1, 2, 3, 4]}
    prior = kf.Variational(x, rest=P.diagonal().real, factor=P[:, :3])
    ours = kf.fold(kf.kalman_variational(**model, rank=3), zs, prior)
    exact = kf.fold(kf.kalman_linear(**model), zs, (x, prior.P.toarray()), engine="plain")
    assert_allclose(ours.P.toarray(), exact.P, atol=1e-9)


def test_a_state_shares_no_memory_with_the_filter():
    step, prior = kf.kalman_variational(**tracker() | {"Xi": [1] * 4}, rank=1), (np.zeros(4), 0)
    step(prior, None).rest[:] = 7
    assert_allclose(step(prior, None).variance, 1)


def test_a_huge_prior_beyond_the_rank():
    step = kf.kalman_variational(Phi=sparse.eye_array(99), Xi=0, A=np.eye(1, 99), Z=1, rank=2)
    state = kf.fold(step, [1, 3], (np.zeros(99), 1e20))
    assert_allclose([state.x[0], *state.variance[:2]], [2, 0.5, 1e20], rtol=1e-6)


@pytest.mark.parametrize("length", [0, pytest.param(4, marks=pytest.mark.sweep)])
def test_heat_equation_is_close_to_the_exact_filter(length):
    heat = problems.heat(12, length, steps=25)
    means, variances = problems.exact(heat)
    ours = kf.scan(kf.kalman_variational(**heat.model, rank=16), heat.readings, heat.prior)
    assert problems.rms(ours.x - heat.truth) < 1.25 * problems.rms(means - heat.truth)
    assert problems.rms(ours.x - means) < 0.25 * problems.rms(means)
    assert_allclose(ours.sigma[-1], np.sqrt(variances[-1]), rtol=0.25)


def test_a_stencil_gives_the_same_as_functions_and_as_a_matrix():
    heat = problems.heat(16, 0, steps=4)
    matrix, functions = (
        kf.fold(kf.kalman_variational(**model, rank=8), heat.readings, heat.prior)
        for model in (heat.model, with_kind(heat.model, pair))
    )
    assert_allclose(functions.x, matrix.x, atol=1e-8)
    assert_allclose(functions.variance, matrix.variance, atol=1e-8)


def test_a_search_that_is_cut_short_raises_and_loses_nothing():
    model, zs, prior = problem(60, 12)
    with pytest.raises(kf.KalmanError, match=r"did not converge.*cg_steps=2") as caught:
        kf.fold(kf.kalman_variational(**model, rank=3, cg_steps=2), zs, prior)
    patient = kf.kalman_variational(**model, rank=3)
    assert caught.value.index == 0
    assert_allclose(kf.fold(patient, zs, caught.value.state).x, kf.fold(patient, zs, prior).x)


def test_a_tolerance_that_round_off_forbids_raises():
    step = kf.kalman_variational(Phi=np.eye(9), Xi=0, A=np.eye(9)[[0, 0]], Z=1, rank=2)
    with pytest.raises(kf.KalmanError, match="did not converge"):
        step((np.zeros(9), 1e20), [1, 3])


def polar(x):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])


def polar_slope(x):
    r = np.hypot(x[0], x[1])
    return np.array([[x[0] / r, x[1] / r], [-x[1] / r**2, x[0] / r**2]])


RADAR = {"h": polar, "A": polar_slope, "Xi": 0.1, "Z": [0.1, 0.01], "residual": kf.wrapped(1)}
RADAR |= {"f": lambda x: x + 0.1 * np.sin(x), "Phi": lambda x: np.diag(1 + 0.1 * np.cos(x))}


@pytest.mark.parametrize("kind", KINDS)
def test_a_nonlinear_model_equals_the_extended_filter_across_the_half_turn(kind):
    zs, prior = [[5, 3.1], [5.2, -3.1], [np.nan, -3.0], None, [5, 3.0]], ([-5, 0.4], 1)
    slopes = {"Phi": lambda x: kind(RADAR["Phi"](x)), "A": lambda x: kind(polar_slope(x))}
    ours = kf.scan(kf.kalman_variational(**RADAR | slopes), zs, prior)
    extended = kf.scan(kf.kalman_extended(**RADAR), zs, prior, engine="plain")
    assert_allclose(ours.x, extended.x)
    assert_allclose(ours.variance, extended.variance)


@pytest.mark.parametrize("rank", [1, 2])
def test_iterations_reach_the_mode_or_raise(rank):
    model, x, z = RADAR | {"f": None, "Phi": np.eye(2), "Xi": 0}, np.array([2.0, 1]), [3, 1.2]

    def misfit(y):
        return [*(y - x), *((z - polar(y)) / np.sqrt(RADAR["Z"]))]

    mode = optimize.least_squares(misfit, x, xtol=1e-14, ftol=1e-14).x
    step = kf.kalman_variational(**model, rank=rank, iterations=30, tolerance=1e-14)
    assert_allclose(step((x, 1), z).x, mode, rtol=1e-6)
    with pytest.raises(kf.KalmanError, match="Gauss-Newton search did not converge"):
        kf.kalman_variational(**model, rank=rank, iterations=2)((x, 1), z)


def test_iterations_count_a_linear_reading_once():
    state = kf.kalman_variational(Phi=1, Xi=0, A=1, Z=1, iterations=3)((0, 1), 2)
    assert_allclose([state.x, *state.variance], [1, 0.5])


def test_a_linear_sensor_may_read_an_angle():
    step = kf.kalman_variational(Phi=1, Xi=0, A=1, Z=1, residual=kf.wrapped(period=360))
    assert_allclose(step((179, 1), -179).x, 180)


def test_a_function_may_overwrite_its_argument():
    def halve(x):
        x /= 2
        return x

    state = kf.kalman_variational(Phi=(halve, halve), Xi=0, A=[1, 0], Z=1, rank=1)(([4, 4], 4), 4)
    assert_allclose([state.x, state.variance], [[3, 2], [0.5, 1]])


PHI, EYE = tracker()["Phi"], np.eye(4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda x: x[:3]}, r"the result of f has shape \(3,\)"),
        ({"f": lambda x: x * np.nan}, "the result of f must be finite"),
        ({"h": lambda x: x}, r"the result of h has shape \(4,\)"),
        ({"h": lambda x: [np.nan, 0]}, "the result of h must be finite"),
        ({"f": np.sin, "Phi": lambda x: EYE[:3]}, r"the result of Phi has shape \(3, 4\)"),
        ({"f": np.sin, "Phi": lambda x: EYE * np.nan}, "the result of Phi must be finite"),
        ({"f": np.sin, "Phi": None}, "without a Jacobian, use kalman_ensemble"),
        ({"Phi": np.sin}, "Phi must be a matrix, a LinearOperator or a pair of functions"),
        ({"Phi": sparse.eye_array(3)}, r"Phi has shape \(3, 3\)"),
        ({"Phi": sparse.csr_array(EYE * np.nan)}, "Phi must be finite"),
        ({"Phi": (PHI.dot, PHI.dot)}, "Phi and its adjoint do not match"),
        ({"Phi": (np.tanh, np.tanh)}, "Phi and its adjoint do not match"),
        ({"Phi": pair(EYE * 1j)}, "Phi is complex, but the state is real"),
        ({"Phi": linalg.LinearOperator((4, 4), PHI.dot)}, "Phi has no adjoint"),
        ({"A": (EYE[:2].dot, np.negative)}, "the adjoint of A has 2 entries, but must have 4"),
        ({"A": np.eye(2, 3)}, r"A has shape \(2, 3\)"),
        ({"rank": 0}, "rank must be a whole number"),
        ({"rank": 10**9}, "rank must be .* at most 1,000,000"),
        ({"tolerance": np.nan}, "tolerance must be"),
    ],
)
def test_a_bad_model_is_named(changes, message):
    with pytest.raises(kf.KalmanError, match=message):
        kf.kalman_variational(**tracker() | changes)((np.ones(4), 1), [1, 2])


def test_very_many_sensors_have_a_nis_and_a_gate_but_no_likelihood():
    eye, prior, zs = sparse.eye_array(5000), (np.zeros(5000), 3), np.full((1, 5000), 2.0)
    step = kf.kalman_variational(Phi=eye, Xi=0, A=eye, Z=1, rank=1)
    assert_allclose(kf.scan(kf.gated(step), zs, prior, keep="nis").nis, [5000])
    with pytest.raises(kf.KalmanError, match=r"likelihood .* up to 4096 sensors"):
        kf.log_likelihood(step, zs, prior)


def test_the_covariance_operator():
    P, dense = kf.Variational([0j, 0], [1, 2], [[1], [2j]]).P, np.array([[2, -2j], [2j, 6]])
    v = np.array([1, 3j])
    assert_allclose([P @ v, v @ P], [dense @ v, v @ dense])
    assert_allclose(linalg.cg(P, dense @ v)[0], v)
    with pytest.raises(kf.KalmanError, match="cannot multiply"):
        P @ np.ones(3)
    with pytest.raises(kf.KalmanError, match="P is an operator"):
        np.diag(P)


def test_a_rank_that_does_not_fit_is_refused_before_it_is_filled():
    eye = sparse.eye_array(10**5)
    with pytest.raises(kf.KalmanError, match=r"limit is 1,000,000,000\. Lower rank"):
        kf.kalman_variational(Phi=eye, Xi=1, A=eye, Z=1, rank=10**5)((np.zeros(10**5), 1), None)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_a_jacobian_need_be_finite_only_for_the_sensors_that_are_read(kind):
    A = kind(np.array([[1, 0], [np.nan, np.inf]]))
    step = kf.kalman_variational(Phi=np.eye(2), Xi=0, h=np.array, A=lambda x: A, Z=1, rank=1)
    assert_allclose(step(([0, 0], 1), [2, np.nan]).x, [1, 0])
    with pytest.raises(kf.KalmanError, match="the result of A must be finite"):
        step(([0, 0], 1), [2, 2])
