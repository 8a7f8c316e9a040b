"""The calls that a hand-written filter makes compile, and give what numpy and scipy give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf

sl, stats = map(pytest.importorskip, ("scipy.linalg", "scipy.stats"))
GATE = stats.chi2(2)

CALLS = {
    "cholesky": lambda M, B: sl.cholesky(M) + sl.cholesky(M, lower=True) @ B[:, :1],
    "cho_factor": lambda M, B: np.triu(sl.cho_factor(M)[0]),
    "cho_solve": lambda M, B: sl.cho_solve(sl.cho_factor(M), B),
    "cho_solve, lower": lambda M, B: sl.cho_solve(sl.cho_factor(M, lower=True), B[:, 0]),
    "of a root": lambda M, B: sl.cho_solve((np.linalg.cholesky(M), True), B, check_finite=False),
    "upper": lambda M, B: sl.solve_triangular(M, B),
    "lower": lambda M, B: sl.solve_triangular(M, B[:, 1], lower=True),
    "definite": lambda M, B: sl.solve(M, B, assume_a="pos"),
    "any": lambda M, B: sl.solve(M, B) + sl.inv(M) @ B * sl.det(M),
    "pinv": lambda M, B: np.linalg.pinv(M) + sl.pinv(M),
    "slogdet": lambda M, B: np.array([*np.linalg.slogdet(-M), np.linalg.slogdet(M).logabsdet]),
    "a normal density": lambda M, B: stats.norm.pdf(B, M[0, 0].real, scale=[1, 2]),
    "a quantile": lambda M, B: B * stats.chi2.ppf(0.99, len(B)) + GATE.ppf(0.9),
}


def packets(kind=float):
    """Each M's triangles differ, as they do in a filter that does not keep P symmetric."""
    random = np.random.default_rng(0)
    for _ in range(3):
        M, B = (random.normal(size=(3, k, 2)) @ [1, 1j if kind is complex else 0] for k in (3, 2))
        yield M @ M.conj().T + np.eye(3) + np.triu(M, 1) / 10, B


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("name", CALLS)
def test_it_compiles(name, kind):
    step = kf.compiled(lambda _, packet: CALLS[name](*packet))
    for M, B in packets(kind):
        B = B.real if "density" in name else B
        assert_allclose(step(0.0, (M, B)), CALLS[name](M, B), 1e-12, 1e-14)
        assert step.engine != "plain", step.reason


@pytest.mark.parametrize("name", [name for name in CALLS if name[:2] != "a "])
@pytest.mark.parametrize("M", [np.ones((3, 3)), np.zeros((3, 3)), np.diag([1, 1e-20, 1])])
@pytest.mark.filterwarnings("ignore")
def test_a_singular_matrix_gives_the_librarys_own_result_or_error(name, M):
    def outcome(function):
        try:
            return function(0.0, (M, np.ones((3, 2))))
        except np.linalg.LinAlgError:
            return np.nan

    def step(_, packet):
        return CALLS[name](*packet)

    assert_allclose(outcome(kf.compiled(step)), outcome(step), 1e-12)


def test_slopes_go_through_them():
    def h(x):
        M = np.array([[2 + x[0], x[1]], [x[1], 3]])
        return np.linalg.slogdet(M)[1] + sl.cho_solve(sl.cho_factor(M), [1, 0])[0]

    x, determinant = np.array([1.0, 2]), 5
    slope = np.array([3, -4]) * (1 / determinant - 3 / determinant**2)
    step = kf.kalman_extended(f=lambda x: x, h=h, Xi=0, Z=1)
    assert_allclose(step.expect((x, [1e-4, 2e-4])).D, 1 + slope**2 @ [1e-4, 2e-4], 1e-14)


TALL = {
    "qr": lambda A, b: (*np.linalg.qr(A), np.linalg.qr(A, "r"), np.linalg.qr(A.T).R),
    "complete": lambda A, b: (*np.linalg.qr(A, "complete"), *np.linalg.qr(A[:3])),
    "scipy's": lambda A, b: (*sl.qr(A), *sl.qr(A, mode="r"), *sl.qr(A, mode="economic")),
    "of a triangle": lambda A, b: tuple(np.linalg.qr(np.triu(A))),
    "lstsq": lambda A, b: np.linalg.lstsq(A, b, rcond=None)[:3],
    "lstsq, wide": lambda A, b: np.linalg.lstsq(A.T, A[:3, :2])[:1],
    "pinv": lambda A, b: (np.linalg.pinv(A), sl.pinv(A.T)),
    "a joint density": lambda A, b: (
        stats.multivariate_normal.logpdf(b[:3], A[0], A.T @ A + np.eye(3)),
        stats.multivariate_normal(A[:, 0], 1 + b * b).pdf(b),
        stats.multivariate_normal.logpdf(b[0], mean=b[1], cov=2),
    ),
}


@pytest.mark.parametrize("name", TALL)
def test_a_tall_matrix_compiles_and_a_degenerate_one_is_left_to_the_library(name):
    step, random = kf.compiled(lambda _, packet: TALL[name](*packet)), np.random.default_rng(1)
    A, b = random.normal(size=(5, 3)), random.normal(size=5)
    for given in A, -A, A * [1, 0, 1], A * 0, A * 1e-170:
        with np.errstate(all="ignore"):
            pairs = zip(step(0.0, (given, b)), TALL[name](given, b), strict=True)
        for found, expected in pairs:
            assert_allclose(
                found, expected, 1e-11, 1e-14 * abs(expected).max(initial=0), strict=True
            )
        assert step.engine != "plain", step.reason


def test_singular_values_run_in_python():
    step, A = kf.compiled(lambda _, A: np.linalg.lstsq(A, A[:, 0])[3]), np.diag([3.0, 4])
    assert list(step(0.0, A)) == [4, 3]
    assert "singular values" in step.reason


def test_a_covariance_that_scipy_takes_for_singular_raises_its_error():
    step = kf.compiled(lambda _, d: stats.multivariate_normal.logpdf(d, cov=np.diag(d)))
    assert np.isfinite(step(0.0, np.ones(2)))
    with pytest.raises(np.linalg.LinAlgError):
        step(0.0, np.array([1, 1e-11]))


def test_slopes_go_through_least_squares():
    """The line through three points has the slope (z[2] - z[0]) / 2."""
    A = np.array([[1.0, -1], [1, 0], [1, 1]])

    def h(x):
        return np.linalg.lstsq(A * x[1], x)[0][1]

    step, slope = kf.kalman_extended(f=lambda x: x, h=h, Xi=0, Z=1), np.array([-1, -2, 1]) / 4
    assert_allclose(step.expect(([1, 2, 5], 1e-4)).D, 1 + slope @ slope * 1e-4, 1e-14)


STACKED = {
    "products": lambda S, v: (S @ S.mT, S @ v[0], v[0] @ S, S[0] @ S, S[:, None] @ S),
    "einsum": lambda S, v: (
        np.einsum("kij,kjl->kli", S, S),
        np.einsum("k, ki, kj -> ij", v[:, 0], v, v),
        np.einsum("kij,ki->", S, v),
    ),
    "factors": lambda S, v: (
        np.linalg.inv(S),
        np.linalg.solve(S, v[..., None]),
        np.linalg.cholesky(S),
        np.linalg.det(S),
        *np.linalg.slogdet(S),
    ),
}


@pytest.mark.parametrize("engine", ["python", None])
@pytest.mark.parametrize(
    ("name", "count"), [*[(name, 3) for name in STACKED], ("products", 40), ("einsum", 40)]
)
def test_a_stack_of_matrices_compiles(name, count, engine):
    random = np.random.default_rng(2)
    S, v = random.normal(size=(count, 3, 3)) / 4 + 2 * np.eye(3), random.normal(size=(count, 3))
    expected = STACKED[name](S, v)
    track = kf.scan(lambda _, packet: STACKED[name](*packet), [(S, v)], expected, engine=engine)
    assert track.engine != "plain", track.reason
    for found, wanted in zip(track.last, expected, strict=True):
        assert_allclose(found, wanted, 1e-12, 1e-14, strict=True)
