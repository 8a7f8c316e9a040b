"""A function that cannot be traced runs in Python, as often as the plain step would call it."""

import inspect
from functools import reduce
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from kalfold._filters.desktop.runners import Runner
from tests.engine.differential import assert_same, outcome
from tests.engine.surroundings.test_surroundings import traces  # noqa: F401

PRIOR = np.array([1.0, 0.5]), np.eye(2) * 0.1
ZS = np.array([[1.1, 0.4], [np.nan, 0.5], [1.3, 0.4], [1.2, 0.3]])


def model(robot, opaque):
    """The named functions count their calls, and change what the others read."""

    def counted(name, function):
        def spy(*arguments):
            robot.calls.append(name)
            robot.gain[0] *= 1.001
            return function(*arguments)

        return spy if name in opaque else function

    functions = {
        "f": lambda x: x + np.sin(x[::-1]) * (0.1 if "f" in opaque else robot.gain[0]),
        "h": lambda x: np.array([np.hypot(*x), x[1] * robot.gain[0] * 9]),
        "residual": lambda a, b: (a - b) * (0.999 + robot.gain[0] / 100),
        "Xi": lambda x: np.diag(x**2) * robot.gain[0],
    }
    if "A" in opaque:
        functions["A"] = lambda x: [x / np.hypot(*x), [0, 1]]
    return {name: counted(name, function) for name, function in functions.items()}


def new_robot():
    return SimpleNamespace(calls=[], gain=np.array([0.1]))


@pytest.fixture
def plain_steps(monkeypatch):
    made, plain = [], Runner.plain
    monkeypatch.setattr(Runner, "plain", lambda *given: made.append(1) or plain(*given))
    return made


@pytest.mark.costly
@pytest.mark.parametrize(
    ("kind", "opaque"),
    [
        *[(kf.kalman_extended, names.split()) for names in ("f", "h A", "residual", "Xi")],
        (kf.kalman_unscented, ["f", "h"]),
    ],
)
def test_calls_and_results_are_those_of_the_plain_step(kind, opaque, plain_steps):
    runs = []
    for engine in "python", "plain":
        robot = new_robot()
        track = kf.scan(kind(**model(robot, opaque), Z=0.1), ZS, PRIOR, engine=engine)
        # While it learns their shapes, a call that changes what has been read leaves one packet.
        assert track.engine == engine and (engine == "plain" or len(plain_steps) <= len(opaque))
        runs.append((robot.calls, track))
    (calls, track), (plain_calls, plain) = runs
    assert calls == plain_calls and set(calls) == set(opaque)
    assert_same((track.x, track.P), (plain.x, plain.P), 1e-9)
    source, first = inspect.getsourcelines(model)
    line = first + next(i for i, text in enumerate(source) if "append" in text)
    assert f"{__file__}, line {line}: " in track.reason


def test_a_failed_check_repeats_no_call():
    runs = []
    for engine in "python", "plain":
        robot = new_robot()
        step = kf.kalman_extended(**model(robot, ["h", "A"]), Z=0.1)
        error = outcome(kf.fold, step, [[1.0, 0.5], [np.inf, 0.5]], PRIOR, engine=engine)
        runs.append((error.args, robot.calls, robot.gain.tolist()))
    assert runs[0] == runs[1] and "infinity" in runs[0][0][0]


def test_an_exception_comes_out_as_it_is():
    errors = []

    def h(x):
        errors.append(LookupError("off the map"))
        raise errors[-1]

    with pytest.raises(LookupError) as caught:
        kf.kalman_extended(f=abs, h=h, Xi=1, Z=1)((1.0, 1.0), 1.0)
    assert errors == [caught.value]


def test_a_result_may_change_in_shape_and_share_a_buffer():
    buffer = np.empty(2)

    def h(x):
        buffer[:] = x[0] * x[1], x[0]
        return buffer if x[0] > 0 else buffer[:, None]

    def pure(x):
        return [x[0] * x[1], x[0]]

    for sign in 1, -1, 1:
        steps = [kf.kalman_unscented(f=lambda x: x, h=each, Xi=0, Z=1) for each in (h, pure)]
        assert_same(*[step((PRIOR[0] * sign, PRIOR[1]), ZS[0]) for step in steps], 1e-13)


def test_the_first_call_gives_the_bits_of_later_ones():
    step = kf.kalman_extended(f=lambda x: np.sin(x), h=lambda x: np.unique(x), Xi=0.3, Z=0.7)
    first, second = step(PRIOR, ZS[0]), step(PRIOR, ZS[0])
    assert first.x.tolist() == second.x.tolist() and first.P.tolist() == second.P.tolist()


@pytest.mark.parametrize("driver", [kf.scan, kf.smooth])
def test_an_opaque_build_is_called_once_a_packet_and_its_filter_compiles(driver, traces):  # noqa: F811
    built = []

    def pure(dt):
        return kf.gated(kf.kalman_extended(f=lambda x: x + dt, h=np.sin, Xi=dt, Z=1))

    def build(dt):
        built.append(dt)
        return pure(dt)

    packets = [(0.1 * k, 0.5) for k in range(1, 30)]
    track = driver(kf.varying(build), packets, (0.0, 1.0), engine="python")
    assert built == [dt for dt, _ in packets]
    assert track.engine == "python" and __file__ in track.reason and len(traces) < 12
    assert_same(track.x, driver(kf.varying(pure), packets, (0.0, 1.0), engine="plain").x, 1e-12)


def test_an_opaque_step_round_a_filter_is_traced_once(traces):  # noqa: F811
    level, log = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), []

    def step(state, z):
        log.append(state := level(state, z))
        return state

    last = reduce(kf.compiled(step), [3.0] * 29, (0.0, 1.0))
    assert len(log) == 29 and last.x == pytest.approx(2.9) and len(traces) <= 4


def test_linear_filters_built_from_objects_share_code_whatever_their_zeros(traces):  # noqa: F811
    """Each packet reads some of six states, so each state's mean is that of its own readings."""
    random = np.random.default_rng(0)
    picks = [random.permutation(6)[: random.integers(2, 4)] for _ in range(60)]
    packets = [(SimpleNamespace(rows=rows), random.normal(size=len(rows))) for rows in picks]
    step = kf.varying(lambda m: kf.kalman_linear(Phi=np.eye(6), Xi=0, A=np.eye(6)[m.rows], Z=1))
    track = kf.scan(step, packets, (np.zeros(6), np.eye(6)))
    rows, zs = np.concatenate(picks), np.concatenate([z for _, z in packets])
    assert_allclose(track.x[-1], np.bincount(rows, zs) / (np.bincount(rows) + 1), 1e-12)
    assert track.engine == "python" and len(traces) < 12
