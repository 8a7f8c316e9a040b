"""The tracer's Jacobians, against derivatives taken in 40-digit arithmetic or in closed form."""

import mpmath as mp
import numpy as np
import pytest

import kalfold as kf
from kalfold._engine.derivatives.forward import PARTIALS
from kalfold._engine.derivatives.slopes import derivative
from tests.engine.differential import ENGINES

SAME_NAME = "sqrt exp expm1 log log10 log1p sin cos tan sinh cosh tanh hypot power floor ceil sign"
REFERENCES = {
    **{name: getattr(mp, name) for name in SAME_NAME.split()},
    **{"arc" + n: getattr(mp, "a" + n) for n in "sin cos tan tan2 sinh cosh tanh".split()},
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / b,
    "negative": lambda a: -a,
    "absolute": abs,
    "square": lambda a: a * a,
    "log2": lambda a: mp.log(a, 2),
    "rint": mp.nint,
    "deg2rad": mp.radians,
    "rad2deg": mp.degrees,
    "minimum": min,
    "maximum": max,
    "fmod": lambda a, b: a - b * int(a / b),
    "remainder": lambda a, b: a - b * mp.floor(a / b),
    "copysign": lambda a, b: abs(a) * mp.sign(b),
}
POINTS = [(0.3, 1.7), (-0.6, 0.25), (2.4, -0.7), (-30.1, -4.0), (25.2, 3.0)]


def test_every_rule_has_a_reference():
    assert set(PARTIALS) <= set(REFERENCES)


@pytest.mark.parametrize("name", REFERENCES)
def test_elementwise_function(name):
    ufunc, checked = getattr(np, name), 0
    for point in POINTS:
        x = np.array(point[: ufunc.nin])
        with np.errstate(all="ignore"), mp.workdps(80):
            if np.isnan(ufunc(*x)) or (name == "power" and x[0] < 0):
                continue
            orders = np.eye(len(x), dtype=int).tolist()
            expected = [float(mp.diff(REFERENCES[name], x.tolist(), order)) for order in orders]
            found = derivative(lambda v: ufunc(*v), x)
        np.testing.assert_allclose(found, [expected], rtol=1e-13, atol=1e-60)
        checked += 1
    assert checked >= 2


M, X = np.array([[1.0, 2, 0], [0, -1, 3], [4, 0, 1]]), np.array([0.5, -2.0, 3.0])


def written(x):
    y = x * 2
    y[1:] += x[:-1] ** 2
    return y


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: M @ x, M),
        (lambda x: x @ M @ x, [(M + M.T) @ X]),
        (lambda x: np.outer(x, x) @ x, 2 * np.outer(X, X) + X @ X * np.eye(3)),
        (np.linalg.norm, [X / np.sqrt(X @ X)]),
        (np.prod, [np.prod(X) / X]),
        (lambda x: (M * x).max(0), np.diag([4, -1, 3])),
        (np.min, [[0, 1, 0]]),
        (np.mean, [[1 / 3] * 3]),
        (np.var, [2 * (X - X.mean()) / 3]),
        (np.cumsum, np.tri(3)),
        (lambda x: np.cross(M[0], x), [[0, 0, 2], [0, 0, -1], [-2, 1, 0]]),
        (lambda x: np.clip(x, 0, 1), np.diag([1, 0, 0])),
        (lambda x: np.where(x > 0, x**3, 1), np.diag([0.75, 0, 27])),
        (lambda x: (x - 0.5) ** np.arange(3), np.diag([0, 1, 5])),
        (lambda x: np.linalg.solve(M, x), np.linalg.inv(M)),
        (lambda x: np.linalg.det(M + np.diag(x)), [[-12, 6, -4.5]]),
        (lambda x: np.array([x[2], 1, x[0] * x[1]]), [[0, 0, 1], [0, 0, 0], [-2, 0.5, 0]]),
        (written, [[2, 0, 0], [1, 2, 0], [0, -4, 2]]),
    ],
)
def test_array_function(function, expected):
    np.testing.assert_allclose(derivative(function, X), expected, rtol=1e-14, atol=1e-14)


def test_holomorphic_function():
    z = np.array([0.5 + 1j, -1 + 0.25j])
    expected = np.diag(np.exp(z) / z - np.exp(z) / z**2)
    np.testing.assert_allclose(derivative(lambda z: np.exp(z) / z, z), expected, rtol=1e-14)


@pytest.mark.parametrize("engine", ENGINES)
def test_slopes_through_a_factorisation_too_large_to_unroll(engine):
    """f is the mean after an update by sensors that depend on x, so D's factors have slopes."""
    rng, n = np.random.default_rng(0), 8
    A, x = rng.normal(size=(n, n)), rng.normal(size=n)

    def f(x):
        return kf.kalman_static(1)((x, 1), (A + np.outer(x, x), np.ones(n))).x

    def by_hand(x):
        H = A + np.outer(x, x)
        return x + H.T @ np.linalg.solve(H @ H.T + np.eye(n), 1 - H @ x)

    Phi = np.transpose([by_hand(x + 1e-20j * axis).imag / 1e-20 for axis in np.eye(n)])
    step = kf.kalman_extended(f=f, h=lambda x: x[0], Xi=0, Z=1)
    track = kf.scan(step, np.full(2, np.nan), (x, 1), engine=engine)
    assert track.engine == engine
    np.testing.assert_allclose(track.P[0], Phi @ Phi.T, 1e-6, 1e-8)
