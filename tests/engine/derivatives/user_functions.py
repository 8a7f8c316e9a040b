"""Pieces of users' functions, smooth or not, put together at random."""

import math

import numpy as np

from tests.engine.differential import pick

KNOTS, LEVELS = [-2, -1, 0, 0.5, 1, 3], np.array([-1.5, -1, 0.2, 0.3, 1.4, 2])


def bisected(u):
    low, high = -30.0, 31.0
    for _ in range(56):
        middle = (low + high) / 2
        above = middle**3 / 8 + middle > u
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2


def kepler(mean):
    """Newton's method, which at 0 ends before its first step."""
    angle = mean
    while abs(miss := angle - 0.1 * math.sin(angle) - mean) > 1e-12 * max(abs(mean), 1):
        angle = angle - miss / (1 - 0.1 * math.cos(angle))
    return angle


def fixed_point(u):
    y, new = 0.0, 2 * math.tanh(u)
    while abs(new - y) > 1e-13:
        y, new = new, 2 * math.tanh(u) + 0.002 * math.sin(new)
    return y


def turned(w):
    return 0.0 if abs(w) < 1e-9 else 2 * math.sin(w / 2) ** 2 / w


def turned_by_where(w):
    turning = np.abs(w) > 1e-9
    return np.where(turning, np.sin(w) ** 2 / np.where(turning, w, 1.0), 0.0)


def half_turn(a, b):
    angle = np.linalg.norm([a, b])
    return np.sin(angle / 2) * a / (angle + 1e-12)


def half_turn_by_max(a, b):
    angle = math.hypot(a, b)
    return math.sin(angle) * b / max(angle, 1e-12)


SMOOTH = [
    "math.sin({})",
    "np.tanh({})",
    "({} ** 2)",
    "(1 / (1 + {} ** 2))",
    "(2 * {} - 1)",
    "({} + {})",
    "({} - {})",
    "({} * {})",
    "sum([{}, 0.5 * {}])",
]
KINKS = [
    "abs({})",
    "max({}, 0.0)",
    "min({}, 1.0)",
    "np.clip({}, -1, 1)",
    "np.maximum({}, {})",
    "np.min([{}, {}])",
    "(lambda u: u * abs(u))({})",
    "(lambda u: max(u, 0) + min(u, 0))({})",
    "(lambda u: u if u > 0 else 0.25 * u)({})",
    "(lambda u: math.copysign(u * u, u) + u)({})",
    "(lambda u: np.sign(u) * abs(u))({})",
    "(lambda u: u - np.clip(u, -0.5, 0.5))({})",
    "np.interp({}, KNOTS, LEVELS)",
]
JUMPS = [
    "np.sign({})",
    "np.floor({})",
    "float(round(float({})))",
    "({} % 2)",
    "math.fmod({}, 3)",
    "(({} + math.pi) % math.tau - math.pi)",
    "np.heaviside({}, 0.5)",
    "LEVELS[int(np.clip({} + 2, 0, 5))]",
    "np.round({}, 13)",
]
POINTS = [
    "math.hypot({}, {})",
    "np.linalg.norm([{}, {}])",
    "(({} ** 2 + {} ** 2) ** 0.5)",
    "math.atan2({}, {})",
    "(lambda a, b: np.hypot(a, b) * np.cos(np.arctan2(b, a)))({}, {})",
    "(lambda a, b: a * np.hypot(a, b))({}, {})",
    "(abs({}) ** 2.5)",
    "np.sqrt(max({}, 0.0))",
    "np.arccos(np.clip({}, -1, 1))",
    "({} ** 0)",
    "(0.0 ** (1 + np.tanh({}) ** 2))",
]
GUARDS = ["turned({})", "turned_by_where({})", "half_turn({}, {})", "half_turn_by_max({}, {})"]
GUARDS += [
    "np.sinc({})",
    "(lambda u: np.sin(u) * u / (abs(u) + 1e-9) * np.sign(u))({})",
    "(lambda a, b: np.tanh(np.hypot(a, b)) * a / np.sqrt(a * a + b * b + 1e-20))({}, {})",
    "(lambda u: u / 2 if u * u < 1e-12 else (1 - math.cos(u)) / u)({})",
]
LOOPS = ["bisected({})", "kepler({})", "fixed_point({})"]
KINDS = SMOOTH, KINKS, JUMPS, POINTS, GUARDS, LOOPS


def expression(rng, n, depth=2):
    """The text of a number that depends on x (n,)."""
    if not depth:
        return f"x[{rng.integers(n)}]"
    piece = pick(rng, *pick(rng, SMOOTH, *KINDS))
    return piece.format(
        *[expression(rng, n, rng.integers(depth)) for _ in range(piece.count("{}"))]
    )


def function_of(text):
    return eval(f"lambda x: np.array([{text}], float)", globals())


def drawn_function(rng, n):
    """The text of a function from (n,) to (n,), and the function."""
    text = ", ".join(expression(rng, n) for _ in range(n))
    return text, function_of(text)


def in_python(function):
    """The same function, with an effect that keeps it from being compiled."""
    calls = []

    def called(*arguments):
        calls[:] = arguments
        return function(*arguments)

    return called
