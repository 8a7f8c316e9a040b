"""A step that a trace cannot stand for gives what `functools.reduce` gives, effects included."""

from functools import reduce
from textwrap import dedent

import numpy as np
import pytest

import kalfold as kf
from kalfold._engine.surroundings import bytecode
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
    "bare except": "def step(s, z):\n try: return s + z.nonzero()[0].size\n except: return s",
    "base exception": "def step(s, z):\n try: return s + 1 / float(z[0])\n"
    " except BaseException: return -s",
    "finally": "log = []\ndef step(s, z):\n try: return s + z\n finally: log.append(1)\n"
    "effects = lambda: log",
    "suppress": "import contextlib\ndef step(s, z):\n with contextlib.suppress(ValueError):\n"
    "  s = s + math.sqrt(z[0])\n return s",
    "cache": "log = []\n@functools.cache\ndef g(k):\n log.append(k)\n return k\n"
    "step = lambda s, z: s + g(float(z[0] > 0))\neffects = lambda: log",
    "default dict": "import collections\nd = collections.defaultdict(float)\n"
    "step = lambda s, z: s + d['a']\neffects = lambda: dict(d)",
    "set default": "d = {}\nstep = lambda s, z: s + d.setdefault('a', z[0])",
    "list in place": "log = []\ndef step(s, z):\n a = log\n a += [1]\n return s + len(log)",
    "array in place": "n = np.zeros(2)\ndef step(s, z):\n a = n\n a += 1\n return s + n",
    "array of no axes": "n = np.zeros(())\ndef step(s, z):\n a = n\n a += 1\n return s + n",
    "view": "n = np.zeros(4)\ndef step(s, z):\n np.asarray(n)[:2].fill(z[0])\n return s + n[:2]\n"
    "effects = lambda: n",
    "row of a table": "n = np.zeros((99, 2))\ndef step(s, z):\n n[int(z[1])][0] += 1\n return s\n"
    "effects = lambda: n",
    "row of a list": "n = [[0.0]] * 9\ndef step(s, z):\n n[int(z[1])][0] += 1\n return s\n"
    "effects = lambda: n",
    "out": "n = np.zeros(2)\nstep = lambda s, z: s + np.add(n, 1, out=n)",
    "put": "n = np.zeros(2, int)\ndef step(s, z):\n np.put(n, 0, n[0] + 1)\n return s + n",
    "init again": "class C:\n def __init__(c, k): c.k = k\nc = C(0)\ndef step(s, z):\n"
    " c.__init__(z[0])\n return s\neffects = lambda: c.k",
    "setattr": "class C: k = 0\ndef step(s, z):\n setattr(C, 'k', C.k + 1)\n return s + C.k",
    "property": "class C:\n n = 0\n @property\n def k(c):\n  c.n += 1\n  return c.n\nc = C()\n"
    "step = lambda s, z: s + c.k",
    "counted instances": "class C:\n n = 0\n def __init__(c): C.n += 1\n"
    "step = lambda s, z: s + C().n",
    "own generator": "def ticks():\n yield from range(99)\nt = ticks()\n"
    "step = lambda s, z: s + next(t)",
    "pusher": "import kalfold as kf\npush = kf.pusher(lambda n, z: n + z, 0.0)\n"
    "step = lambda s, z: s + push(z[0])",
    "warning": "import warnings\nlog = []\nwarnings = type('W', (), {'warn': log.append})\n"
    "def step(s, z):\n if z[0] < 0: warnings.warn('low')\n return s\neffects = lambda: log",
    "is": "def step(s, z):\n a = float(z[0]) > 0\n return s + (a is True)",
    "is, after a jump": "def step(s, z, k=1):\n a = float(z[0]) > 0\n"
    " return s + (a is (True if k else None))",
    "class": "def step(s, z):\n class C: k = z[0]\n return s + C.k",
    "type": "step = lambda s, z: s + (type(z[0]) == np.float64) + (type(float(z[0])) == float)",
    "hasattr": "step = lambda s, z: s + hasattr(float(z[0]), 'shape')",
    "hash": "step = lambda s, z: s + len({z[0], z[1]})",
    "text": "step = lambda s, z: s + len(f'{z[0]:g}') + len(str(z)) + len('%d' % z[1])",
    "rounding": "step = lambda s, z: s + round(z[0] / 2) + round(z[1] / 3, 1) + int(z[1] / -3)",
    "division": "step = lambda s, z: s + 1 / float(z[0])",
    "division in an arm": "step = lambda s, z: s + (1 / float(z[0]) if z[1] > 3 else 0)",
    "overflow": "step = lambda s, z: s + math.exp(z[0] * 200)",
    "index": "t = np.arange(4.0)\nstep = lambda s, z: s + t[int(z[0])]",
    "index of a list": "t = [1.0, 2.5, 3.0]\nstep = lambda s, z: s + t[int(z[0])]",
    "key": "t = {1: 2.0, 0: 3.0}\nstep = lambda s, z: s + t[int(z[0])]",
    "own error": "class Low(Exception): pass\ndef step(s, z):\n"
    " if z[0] < 0: raise Low(f'{z[0]}')\n return s + z",
    "assertion": "def step(s, z):\n assert z[0] < 4, 'high'\n return s + z",
    "while": "def step(s, z):\n a = z[0]\n while a > 0.3: a = a / 2\n return s + a",
    "mask": "def step(s, z):\n y = z.copy()\n y[y > 1] -= 5\n y[y < 0] = 7\n return s + y",
    "helper that writes": "def g(y):\n if y[0] > 0: y[1] = 9\n return y\n"
    "def step(s, z):\n y = z * 1\n g(y)[0] += 1\n return s + y",
    "helper that may copy": "def g(y): return y if y[0] > 0 else y * 2\n"
    "def step(s, z):\n y = z * 1\n g(y)[0] += 1\n return s + y",
    "helper that appends": "def g(a, v):\n if v > 0: a.append(v)\n"
    "def step(s, z):\n a = [1]\n g(a, z[0])\n g(a, z[1])\n return s + sum(a)",
    "new object": "class C: k = 0\ndef g(c, v):\n if v > 0: c.k += v\n"
    "def step(s, z):\n c = C()\n g(c, z[0])\n g(c, z[1])\n return s + c.k",
    "old or new": "class C: k = 0\nold = C()\ndef step(s, z):\n c = old if z[0] < 0 else C()\n"
    " c.k += 1\n return s + old.k",
    "made once": "class C: k = None\nc = C()\ndef step(s, z):\n if c.k is None: c.k = z[0]\n"
    " return s + c.k",
    "frozen": "import dataclasses\n@dataclasses.dataclass(frozen=True)\nclass C: k: float\n"
    "def step(s, z):\n C(1.0).k = 2\n return s",
    "kalfold's object": "import kalfold as kf\nm = kf.local_level(1)\nm._n = 0\n"
    "def step(s, z):\n m._n = 5\n return s\neffects = lambda: m._n",
    "shape": "def step(s, z):\n y = z * 1\n y.shape = 2, 1\n return s + y.ndim",
    "write and return": "def step(s, z):\n s += z\n return s",
    "write and copy": "def step(s, z):\n s += z\n return s * 2",
}
DRIVERS = {
    "stream": lambda step, zs, prior: kf.fold(step, iter(zs), prior, engine="python"),
    "table": lambda *arguments: kf.scan(*arguments, engine="python").last,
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
        assert type(found).__name__ == type(expected).__name__
        assert str(expected) in str(found)
    else:
        assert_same(found, expected, 1e-14)
    np.testing.assert_equal(found_effects, effects)


def test_a_clock_is_not_read_once_for_all():
    scope = defined("from datetime import datetime\nstep = lambda s, z: datetime.now().timestamp()")
    assert kf.scan(scope["step"], ZS, 0.0).engine == "plain"


def test_an_instruction_that_is_not_known_is_left_to_python(monkeypatch):
    monkeypatch.setattr(bytecode, "_UNDERSTOOD", bytecode._UNDERSTOOD - {"UNARY_INVERT"})
    track = kf.scan(defined("step = lambda s, z: s + ~(z > 1.25)")["step"], ZS, np.zeros(2))
    assert track.engine == "plain" and "line 3: it has the instruction UNARY_INVERT" in track.reason
    assert track.last.tolist() == [3, 3]


def test_a_write_to_the_packet_is_kept():
    z = np.ones(2)
    kf.compiled(defined("def step(s, z):\n z *= 3\n return s + z")["step"])(np.zeros(2), z)
    assert z.tolist() == [3, 3]


@pytest.mark.parametrize(
    "source",
    [
        *[SOURCES[name] for name in ("write and return", "new object", "while")],
        "import dataclasses\n@dataclasses.dataclass(frozen=True)\nclass C:\n k: float\nc = C(2.0)\n"
        "step = lambda s, z: s + c.k * z",
        "def step(s, z):\n with np.errstate(all='ignore'): return s + z",
    ],
)
def test_ordinary_steps_still_compile(source):
    assert kf.scan(defined(source)["step"], ZS, np.zeros(2)).engine != "plain"


def test_numpy_still_raises_where_it_is_told_to():
    step = kf.compiled(lambda s, z: s / z)
    assert step(np.ones(2), np.ones(2)).tolist() == [1, 1]
    for run in step, lambda s, z: kf.fold(step, [z, z], s):
        with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
            run(np.ones(2), np.zeros(2))


@pytest.mark.parametrize("name", ["kalfold", "kalfold.core.covariance", "kalfold_extras"])
def test_the_name_of_its_module_earns_a_function_no_trust(name):
    scope = {"__name__": name, "IS_PURE": True, "gain": 1.0, "seen": []}
    exec("def add(s, z): return s + gain * z\ndef note(s, z): return seen.append(1) or s", scope)
    add = kf.compiled(scope["add"])
    assert add(0.0, 1.0) == 1
    scope["gain"] = 2.0
    assert add(0.0, 1.0) == 2
    kf.fold(scope["note"], np.ones(5), 0.0)
    assert len(scope["seen"]) == 5
