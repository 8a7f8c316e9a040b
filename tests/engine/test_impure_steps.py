"""A step that a trace cannot stand for gives what `functools.reduce` gives, effects included."""

from functools import reduce
from textwrap import dedent

import numpy as np
import pytest

import kalfold as kf
from tests.engine.differential import assert_same, outcome

PREAMBLE = "import math, functools, itertools, random, numpy as np\neffects = lambda: None\n"
ZS = np.array([[1.0, -2], [0, 3], [-1, 0], [4, 4], [2, 1]])
PAIR = "def step(s, z):\n    M = np.outer(z, [1, 2])\n"
# Each defines `step`, and `effects` if it leaves any.
SOURCES = {
    "global counter": "n = 0\ndef step(s, z):\n global n\n n += 1\n return s + z * n",
    "new global": "def step(s, z):\n global last\n last = z\n return s\neffects = lambda: last",
    "globals()": "n = 0\ndef step(s, z):\n globals()['n'] += 1\n return s + globals()['n']",
    "closure": """
        def make(n=0):
            def step(s, z):
                nonlocal n
                n += 1
                return s + n
            return step
        step = make()""",
    "default": "def step(s, z, seen=[]):\n seen.append(1)\n return s + len(seen)",
    "append": "log = []\ndef step(s, z):\n log.append(z[0])\n return s\neffects = lambda: log",
    "array": "n = np.zeros(2)\ndef step(s, z):\n n[0] += 1\n return s + n\neffects = lambda: n",
    "function attribute": "def step(s, z):\n step.z = z\n return s\neffects = lambda: step.z",
    "class attribute": "class C: _n = 0\ndef step(s, z):\n C._n += 1\n return s + C._n",
    "new class attribute": "class C: pass\ndef step(s, z):\n C.z = z\n return s\n"
    "effects = lambda: C.z",
    "instance": "class C:\n n = 0\n def __call__(c, s, z):\n  c.n += 1\n  return s + c.n\n"
    "step = C()",
    "special method": "log = []\nclass C:\n def __getitem__(c, k):\n  log.append(k)\n"
    "  return len(log)\nc = C()\nstep = lambda s, z: s + c[0]",
    "wrapper": "log = []\n@functools.wraps(np.mean)\ndef step(s, z):\n log.append(0)\n"
    " return s + len(log)",
    "iterator": "ticks = itertools.count()\nstep = lambda s, z: s + next(ticks)",
    "generator": "rng = np.random.default_rng(0)\nstep = lambda s, z: s + rng.normal()",
    "bound draw": "draw = np.random.default_rng(0).normal\nstep = lambda s, z: s + draw()",
    "random module": "gauss = random.Random(0).gauss\nstep = lambda s, z: s + gauss(0, 1)",
    "isinstance": "step = lambda s, z: s + (z if isinstance(z, np.ndarray) else 1)",
    "isinstance renamed": "test = isinstance\nstep = lambda s, z: s + test(z[0], float)",
    "match": "def step(s, z):\n match z[0]:\n  case float(): return s + z\n return s",
    "branch": "step = lambda s, z: s + z if z[0] > 0 else s",
    "math": "step = lambda s, z: s + math.sin(z[0])",
    "math error": "step = lambda s, z: s + math.sqrt(z[0])",
    "caught refusal": "def step(s, z):\n try: return s + float(z[0])\n except Exception: return s",
    "caught singular": "def step(s, z):\n try: return s + np.linalg.solve(np.diag(z), z)\n"
    " except np.linalg.LinAlgError: return -s",
    "caught errstate": """
        def step(s, z):
            try:
                with np.errstate(all="raise"):
                    return s + 1 / z
            except FloatingPointError:
                return s""",
    "write through real": "def step(s, z):\n y = z + 1j\n y.real[0] = 7\n return s + abs(y)",
    "write through conj": "def step(s, z):\n y = z * 2\n y.conj()[0] = 7\n return s + y",
    "write under diag": PAIR + "    d = np.diag(M)\n    M[0, 0] = 7\n    return s + d",
    "write to diagonal": PAIR + "    M.diagonal()[0] = 7\n    return s + M[0]",
    "write to a copy": PAIR + "    N = M.T * 2\n    N.ravel()[0] = 7\n    return s + N[0]",
    "write and return": "def step(s, z):\n s += z\n return s",
    "write and copy": "def step(s, z):\n s += z\n return s * 2",
}
DRIVERS = {
    "compiled": lambda step, *rest: reduce(kf.compiled(step), *rest),
    "fold": kf.fold,
    "python": lambda *arguments: kf.fold(*arguments, engine="python"),
    "scan": lambda *arguments: kf.scan(*arguments).last,
}


def defined(source):
    scope = {"__name__": "__main__"}
    exec(PREAMBLE + dedent(source), scope)
    return scope


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("name", SOURCES)
def test_result_and_effects_are_those_of_reduce(name, driver):
    runs = []
    for run in DRIVERS[driver], reduce:
        scope = defined(SOURCES[name])
        runs.append((outcome(run, scope["step"], ZS.copy(), np.zeros(2)), scope["effects"]()))
    (found, found_effects), (expected, effects) = runs
    if isinstance(expected, Exception):
        assert type(found) is type(expected) and str(expected) in str(found)
    else:
        assert_same(found, expected, 1e-14)
    np.testing.assert_equal(found_effects, effects)


def test_a_clock_is_not_read_once_for_all():
    scope = defined("from datetime import datetime\nstep = lambda s, z: datetime.now().timestamp()")
    assert kf.scan(scope["step"], ZS, 0.0).engine == "plain"


def test_a_write_to_the_packet_is_kept():
    z = np.ones(2)
    kf.compiled(defined("def step(s, z):\n z *= 3\n return s + z")["step"])(np.zeros(2), z)
    assert z.tolist() == [3, 3]


@pytest.mark.parametrize(
    ("source", "change"),
    [
        ("k = 2\nstep = lambda s, z: s + k", "k = 5"),
        ("k = {'a': 2}\nstep = lambda s, z: s + k['a']", "k['a'] = 5"),
        ("k = {'a': 2}\nstep = lambda s, z: s + k.get('a', 5)", "k['b'] = k.pop('a')"),
        ("k = np.full(3, 2)\nstep = lambda s, z: s + k[1]", "k[1] = 5"),
        ("k = np.full(10**4, 2)\nstep = lambda s, z: s + k[1]", "k[1] = 5"),
        ("k = np.full(10**5, 2)\nstep = lambda s, z: s + k[1]", "k[1] = 5"),
        ("k = lambda: 2\nstep = lambda s, z: s + k()", "k = lambda: 5"),
        ("class C:\n k = lambda c: 2\nc = C()\nstep = lambda s, z: s + c.k()", "C.k = lambda c: 5"),
    ],
)
def test_a_change_between_calls_is_seen(source, change):
    scope = defined(source)
    step = kf.compiled(scope["step"])
    assert step(0.0, 0.0) == step(0.0, 0.0) == kf.fold(step, [0.0], 0.0) == 2
    exec(change, scope)
    assert step(0.0, 0.0) == kf.fold(step, [0.0], 0.0) == 5


def test_a_change_behind_a_states_property_is_seen():
    scope = defined("""
        import collections
        k = 2
        class State(collections.namedtuple("State", "v")):
            scaled = property(lambda state: state.v * k)
        """)
    step, state = kf.compiled(lambda s, z: s.scaled), scope["State"](1.0)
    assert step(state, 0.0) == 2 and step.engine != "plain"
    scope["k"] = 5
    assert step(state, 0.0) == 5


@pytest.mark.parametrize(
    "source",
    [
        SOURCES["write and return"],
        "import dataclasses\n@dataclasses.dataclass(frozen=True)\nclass C:\n k: float\nc = C(2.0)\n"
        "step = lambda s, z: s + c.k * z",
        "def step(s, z):\n with np.errstate(all='ignore'): return s + z",
    ],
)
def test_ordinary_steps_still_compile(source):
    assert kf.scan(defined(source)["step"], ZS, np.zeros(2)).engine != "plain"
