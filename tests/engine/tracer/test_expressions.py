"""Expressions compile, and give Python's own values, types, errors and signs of zero."""

import threading

import mpmath as mp
import numpy as np
import pytest

import kalfold as kf
from kalfold._filters.desktop.runners import Runner
from kalfold._filters.filter import whole_step
from tests.engine.differential import assert_same, outcome
from tests.engine.surroundings.test_surroundings import defined, traces  # noqa: F401

SETUP = """
import bisect, cmath
Axis = enum.IntEnum("Axis", "Y Z")
@dataclasses.dataclass(frozen=True)
class Pose: a: float; b: float
class Pair(typing.NamedTuple): a: float; b: float
def twice(a):
    yield from (a, +a)
def annotated(a, b):
    def inner(v: float, *, k: float = b) -> float: return v * k
    assert inner is not None, f"{a:.3f} {b!r}"
    match 2:
        case 1 | 2: del b
    return inner(a)
T, L = np.arange(12.0).reshape(4, 3), [1.0, 2.5, 4.0]
def wrapped(a):
    while a > math.pi: a -= 2 * math.pi
    while a < -math.pi: a += 2 * math.pi
    return a
def root(a):
    y = 2.0
    while True:
        if abs(y * y - a) < 1e-3: return y
        y = (y + a / y) / 2
def changed(y, alias):
    other = alias(y)
    other += 1
    return y
def seen(y, alias):
    other = alias(y)
    y += 1
    return other * 1
"""
VECTORS = np.array([[1.5, -2, 0.25], [0, -0.0, 3], [-1, 0, 0], [200, 0.5, -9], [2.5, 7, -0.5]])
WHOLE = 2, 0, -4, 3, -1
COMPILED = """
float(-n); float(n * 0); float(n // -5); float(n % -2); a % -2; x % 2; x // -3; np.sign(x); b**0.5
n**5; (a > 0) ^ (b > 0); math.log(2, a); math.prod(x); cmath.rect(a, b); cmath.phase(complex(a, b))
wrapped(a * 9); root(abs(a)); [a, b, 4.0][n]; (1.0, 2.0)[n % 2]; sorted(x)[1] * (not a) * (not b)
np.einsum("ij,j", T, x); np.tensordot(T, x, 1); np.stack([T, T]) @ x; np.convolve(x, L)
np.average(L, weights=x + 3); np.insert(x, 0, 0); np.split(x, [1]); np.diff(T * a, axis=0)
np.c_[x, L]; np.pad(x, 1); x.clip(max=1); np.linalg.norm(x, np.inf); np.take(T, n, 0)
(T * a).ravel("F"); np.logaddexp(a, b); changed(x * 1, np.float64); np.isscalar(a); callable(L)
hasattr(a, "shape"); hasattr(x, "__len__"); np.linalg.multi_dot([T.T, T, x])
x[[Axis.Y, Axis.Z]] * L[Axis.Y]; L[bisect.bisect(L, a) - 1]; dataclasses.replace(Pose(a, b), a=n).b
(a > 0).real; (a > 0).imag; (a > 0).conjugate(); np.greater(a, 0) / np.greater(b, 0)
seen(x * 1, lambda y: y[..., -1]); seen(x[:1] * 1, np.squeeze); seen(x * 1, lambda y: y[-1])
changed(x * 1, lambda y: y[..., 0].reshape(1)); changed(x * 1, lambda y: y[0].reshape(1))
np.where(a > 0, 1.0, 0.0) / np.where(b > 0, 1e-20, 0.0); np.array(a).reshape(1) * 2
any(v > 1 for v in x); all(v > -1 for v in x); tuple(v * a for v in x); Pair(a, b)._replace(b=n).b
sum(twice(a)); annotated(a, b); [*{k: a for k in {1, 2}}.values()]; (*L[1:], a); sum(x); sum(T * a)
"""
PLAIN = """
a.shape; a.sum(); x[0] * L; np.int64(n) * L; changed(np.array(a), np.asarray)
changed(x * 1, lambda y: y[..., -1]); changed(x[:1] * 1, np.squeeze)
changed(np.array(a), lambda y: y.reshape(1)); changed(np.array(a), np.squeeze)
"""


def listed(text):
    return text.strip().replace("\n", "; ").split("; ")


@pytest.mark.parametrize("expression", listed(COMPILED) + listed(PLAIN))
def test_expression(expression):
    step = defined(f"{SETUP}step = lambda _, p: (lambda x, a, b, n: {expression})(*p)")["step"]
    runner = Runner(whole_step, step, None, ("python",))
    for x, n in zip(VECTORS, WHOLE):
        packet = x, *x[:2].tolist(), n
        found, expected = outcome(runner.step, 0.0, packet), outcome(step, 0.0, packet)
        assert_same(found, expected, 1e-14)
        if isinstance(expected, float | np.ndarray):
            assert np.array_equal(np.signbit(found), np.signbit(expected))
        assert (runner.engine == "plain") == (expression in listed(PLAIN)), runner.reason


@pytest.mark.parametrize(
    "terms",
    [
        "[a, b, -a]",
        "[b, b, b, b, b, b, b, b, b, b]",
        "[b, -a, b], a",
        "[n, True, a, n, b, -a]",
        "[a, b, -a, np.float64(b), a, b, -a]",
        "[np.float64(a), b, -a]",
        "[a, b, -a, a * 1j, complex(b, b), a, b, -a, -a * 1j]",
        "[b * 0, b * 0], -0.0",
        "[1e16, 1.0, -1e16], start=0.0",
    ],
)
@pytest.mark.filterwarnings("ignore:.*encountered in scalar add")
def test_sum_rounds_as_this_python_does(terms, engine):
    step = defined(f"step = lambda _, p: (lambda a, b, n: sum({terms}))(*p)")["step"]
    packets = [(1e16, 1.0, 1), (1.0, 0.1, 3), (-3e100, -0.7, -5), (0.3, 1e17, 7)]
    packets += [] if "j" in terms else [(np.inf, 1.0, 1), (1.0, 1e308, 1)]
    track = kf.scan(step, packets, step(0, packets[0]), engine=engine)
    assert track.engine == engine, track.reason
    np.testing.assert_equal(list(track.states), [step(0, packet) for packet in packets])


@pytest.mark.sweep
def test_a_wrapped_angle_keeps_its_slope_and_may_go_round_any_number_of_times():
    wrapped = defined(SETUP)["wrapped"]
    for f in wrapped, lambda x: (x + np.pi) % (2 * np.pi) - np.pi:
        step = kf.kalman_extended(f=f, h=abs, Xi=0, Z=1)
        for angle in 0.0, 4.0, -20.0, 1000.0:
            assert_same(tuple(step.predict((angle, 0.01))), (f(angle), 0.01), 1e-8, types=False)


def test_the_exponential_of_a_matrix_that_changes(traces):  # noqa: F811
    expm = pytest.importorskip("scipy.linalg").expm
    F, box = np.array([[0, 1], [-90, -0.2]]), defined("")["box"]
    step = kf.compiled(lambda *_: expm(F * box.dt))
    for box.dt in 1e-9, 0.01, 0.1, -0.3, 0.0, 0.5, 1.5, 7.0, 30.0:
        with mp.workdps(40):
            exact = np.array(mp.expm(mp.matrix(F * box.dt)).tolist(), float)
        assert_same(step(0.0, 0.0), exact, 1e-12)
    assert step.reason is None and len(traces) < 10


def test_threads_may_share_a_step_whose_packets_differ_in_shape():
    step, totals = kf.compiled(lambda total, z: total + np.sum(z)), {}

    def work(size):
        total = np.float64(0)
        for k in range(3000):
            total = step(total, np.ones(size + k % 2))
        totals[size] = total

    threads = [threading.Thread(target=work, args=[size]) for size in (1, 2, 3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert totals == {1: 4500, 2: 7500, 3: 10_500}
