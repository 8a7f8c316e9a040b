"""Whatever a function reads, by any route, is current; and most routes compile, only once."""

import math
import threading
import time
import types
import weakref
from textwrap import dedent

import numpy as np
import pytest

import kalfold as kf
from kalfold._engine import record
from tests.engine.differential import assert_same, outcome

PREAMBLE = """
import collections, dataclasses, enum, functools, math, sys, types, typing
import numpy as np, kalfold as kf
class Box: pass
box = Box()
"""
# Each defines `read()`, or else is a line and an expression for it. The change makes it give v.
NUMBERS = {
    "global": ("k = 2.0", "k", "k = v"),
    "numpy number": ("k = np.float32(2)", "k", "k = np.float32(v)"),
    "closure": ("make = lambda k: lambda: k\ng = make(2.0)", "g()", "g = make(v)"),
    "cell": ("g = (lambda k: lambda: k)(2.0)", "g()", "g.__closure__[0].cell_contents = v"),
    "default": ("def g(k=2.0): return k", "g()", "g.__defaults__ = (v,)"),
    "keyword default": ("def g(*, k=2.0): return k", "g()", "g.__kwdefaults__['k'] = v"),
    "mutable default": ("def g(k=[2.0]): return k[0]", "g()", "g.__defaults__[0][0] = v"),
    "function attribute": ("g = lambda: g.k\ng.k = 2.0", "g()", "g.k = v"),
    "attribute": ("box.k = 2.0", "box.k", "box.k = v"),
    "class attribute": ("Box.k = 2.0", "box.k", "Box.k = v"),
    "shadowed": ("Box.k = 2.0", "box.k", "box.k = v"),
    "new instance": ("box.k = 2.0", "box.k", "box = Box(); box.k = v"),
    "type of": ("Box.k = 2.0", "type(box).k", "Box.k = v"),
    "getattr": ("box.k = 2.0", "getattr(box, 'k', 0) + getattr(box, 'j', 0)", "box.k = v"),
    "slot": (
        "class A: __slots__ = 'k'\nclass B(A): __slots__ = ()\nb = B()\nb.k = 2.0",
        "b.k",
        "b.k = v",
    ),
    "property": ("Box.k = property(lambda b: b._k)\nbox._k = 2.0", "box.k", "box._k = v"),
    "__getattr__": ("d = {'k': 2.0}\nBox.__getattr__ = lambda _, n: d[n]", "box.k", "d['k'] = v"),
    "descriptor": (
        "class D:\n def __get__(d, b, c): return d.k\nBox.k = d = D()\nd.k = 2.0",
        "box.k",
        "d.k = v",
    ),
    "class method": ("Box.k = 2.0\nBox.g = classmethod(lambda c: c.k)", "box.g()", "Box.k = v"),
    "static method": ("k = 2.0\nBox.g = staticmethod(lambda: k)", "Box.g()", "k = v"),
    "bound method": ("Box.g = lambda b: b.k\nbox.k = 2.0\ng = box.g", "g()", "box.k = v"),
    "callable": ("Box.__call__ = lambda b: b.k\nbox.k = 2.0", "box()", "box.k = v"),
    "operator": ("Box.__radd__ = lambda b, a: a + b.k\nbox.k = 2.0", "0 + box", "box.k = v"),
    "super": (
        "Box.g = lambda b: b.k\nclass B(Box):\n def g(b): return super().g()\nb = B()\nb.k = 2.0",
        "b.g()",
        "b.k = v",
    ),
    "partial": ("g = functools.partial(lambda k: k, k=2.0)", "g()", "g.keywords['k'] = v"),
    "decorated": (
        "k = 2.0\ndef deco(f): return functools.wraps(f)(lambda *a, **o: f(*a, **o))\n"
        "g = deco(lambda: k)",
        "g()",
        "k = v",
    ),
    "generator": ("k = 2.0\ndef g(): yield k", "sum(g())", "k = v"),
    "dict": ("d = {'a': {'k': 2.0}}", "d['a'].get('k')", "d['a'] = {'k': v}"),
    "keywords": ("d = {'k': 2.0}", "(lambda k: k)(**d)", "d['k'] = v"),
    "dict subclass": ("class D(dict): pass\nd = D(a=0)\nd.k = 2.0", "d.k + d['a']", "d.k = v"),
    "dict as attributes": (
        "class D(dict):\n def __getattr__(d, n): return d[n]\nd = D(k=2.0)",
        "d.k",
        "d['k'] = v",
    ),
    "list subclass": (
        "class L(list):\n def __getitem__(s, i): return super().__getitem__(i) / 2\nt = L([4.0])",
        "t[0]",
        "t[0] = 2 * v",
    ),
    "growing list": ("t = [2.0]", "t[-1]", "t.append(v)"),
    "tail of a list": ("t = [2.0, 2.0]", "np.mean(t[-2:])", "t += [v, v]"),
    "polynomial": ("p = np.poly1d([1.0, 1.0])", "p(1.0)", "p[0] = v - 1"),
    "deque": ("t = collections.deque([2.0], 1)", "np.mean(t)", "t.append(v)"),
    "named tuple": ("N = collections.namedtuple('N', 'k')\nn = N(2.0)", "n.k", "n = N(v)"),
    "named tuple's method": (
        "k = 2.0\nclass N(typing.NamedTuple):\n a: float = 1.0\n def g(n): return n.a * k",
        "N().g()",
        "k = v",
    ),
    "dataclass": (
        "k = 2.0\n@dataclasses.dataclass(slots=True)\nclass D:\n a: float\n"
        " def __post_init__(d): d.a = d.a * k",
        "D(1.0).a",
        "k = v",
    ),
    "namespace": ("n = types.SimpleNamespace(k=2.0)", "n.k", "n.k = v"),
    "module": ("box.m = m = types.ModuleType('m')\nm.k = 2.0", "box.m.k", "m.k = v"),
    "import": (
        "sys.modules['kalfold_settings'] = m = types.ModuleType('m')\nm.k = 2.0\n"
        "def g():\n from kalfold_settings import k\n import math\n return math.fabs(k)",
        "g()",
        "m.k = v",
    ),
    "array": ("a = np.full(3, 2.0)", "a.max()", "a[:] = v"),
    "read-only view": (
        "a = np.full(3, 2.0)\nb = a[1:]\nb.flags.writeable = False",
        "b[0]",
        "a[1] = v",
    ),
    "large array": ("a = np.full((10**3, 10**3), 2.0)", "a[7, -1]", "a[7, -1] = v"),
    "pusher": ("p = kf.pusher(lambda _, z: z, 2.0)", "p.state", "p(v)"),
    "filter": (
        "make = lambda k: kf.kalman_linear(Phi=k, Xi=0, A=1, Z=1)\nf = make(2.0)",
        "f((1.0, 1.0), None).x",
        "f = make(v)",
    ),
    "function in a filter": (
        "k = 2.0\nf = kf.compiled(kf.kalman_extended(f=lambda x: k * x, h=abs, Xi=0, Z=1))",
        "f.predict((1.0, 1.0)).x",
        "k = v",
    ),
    "function in a model": (
        "k = 2.0\nm = kf.Model(['a'], lambda dt: {'Phi': k, 'Xi': dt, 'A': 1})",
        "m(1)['Phi'][0, 0]",
        "k = v",
    ),
    "subclass of a model": (
        "k = 2.0\nclass M(kf.Model):\n def __call__(m, dt): return super().__call__(dt * k)\n"
        "m = M(['a'], lambda dt: {'Phi': dt, 'Xi': dt, 'A': 1})",
        "m(1)['Phi'][0, 0]",
        "k = v",
    ),
    "function in an integrator": ("k = 2.0\nf = kf.integrated(lambda x: k, 1)", "f(0.0)", "k = v"),
}
STRUCTURE = {
    "whole number": ("k = 2", "k", "k = int(v)"),
    "count": ("k = 2.0", "sum(1 for _ in range(round(k)))", "k = v"),
    "type": ("k = 2.0", "k if isinstance(k, float) else len(k)", "k = [0] * int(v)"),
    "text": ("k = 'ab'", "len(k)", "k = 'a' * int(v)"),
    "set": ("k = {1, 2}", "len(k)", "k.update(range(1, int(v) + 1))"),
    "code": ("g = lambda: 2", "g()", "g.__code__ = eval(f'lambda: {v}').__code__"),
    "built-in": ("", "abs(2)", "abs = lambda _, k=v: k"),
    "library function": ("from math import fabs", "fabs(2)", "fabs = lambda _, k=v: k"),
    "method": ("Box.g = lambda b: 2", "box.g()", "box.g = lambda k=v: k"),
    "override": (
        "Box.k = 2\nclass B(Box): pass\nb = B()",
        "b.k",
        "B.k = property(lambda _, k=v: k)",
    ),
    "class": ("Box.k = 2", "box.k", "box.__class__ = type('B', (), {'k': v})"),
    "base": ("Box.k = 2\nclass B(Box): pass", "B.k", "B.__bases__ = (type('A', (), {'k': v}),)"),
    "absent key": ("d = {}", "d.get('k', 2)", "d['k'] = v"),
    "absent attribute": ("", "box.k if hasattr(box, 'k') else 2", "box.k = v"),
    "length": ("t = [1.0, 1.0]", "sum(t)", "t[:] = [1.0] * int(v)"),
    "shape": ("a = np.ones(2)", "a.sum()", "a = np.ones(int(v))"),
    "indices": ("a = np.array([2])", "np.arange(9.0)[a][0]", "a[0] = v"),
    "decomposition": ("a = np.eye(1) * 2", "np.linalg.eigvalsh(a)[0]", "a[0] = v"),
    "enumeration": (
        "E = enum.Enum('E', {f'k{n}': n for n in range(9)})\nk = E.k2",
        "2 if k is E.k2 else k.value",
        "k = E(v)",
    ),
}
UNSEEN = {
    "thread's own": ("import threading\nn = threading.local()\nn.k = 2.0", "n.k", "n.k = v"),
    "__getattribute__": ("k = 2.0\nBox.__getattribute__ = lambda *_: k", "box.k", "k = v"),
    "environment": (
        "import os\ne = os.environ\ne['KALFOLD_K'] = '2'",
        "float(e['KALFOLD_K'])",
        "e['KALFOLD_K'] = str(v)",
    ),
    "vars": ("box.k = 2.0", "vars(box)['k'] + 0 * box.__dict__['k']", "box.k = v"),
    "eval": ("k = 2.0", "eval('k')", "k = v"),
    "built-in method": ("d = {'k': 2.0}\ng = d.get", "g('k')", "d['k'] = v"),
    "series": ("import array\na = array.array('d', [2])", "np.sum(a)", "a[0] = v"),
}


@pytest.fixture
def traces(monkeypatch):
    """A list with an entry for each trace that has been made."""
    made, attempt = [], record._record
    monkeypatch.setattr(record, "_record", lambda *given: made.append(1) or attempt(*given))
    return made


def defined(source):
    scope = {"__name__": "__main__"}
    exec(PREAMBLE + dedent(source), scope)
    return scope


@pytest.mark.parametrize("name", NUMBERS | STRUCTURE | UNSEEN)
def test_what_is_read_is_current(name, traces, monkeypatch):
    monkeypatch.setenv("KALFOLD_K", "")
    setup, expression, change = (NUMBERS | STRUCTURE | UNSEEN)[name]
    scope, counts = defined(f"{setup}\nstep = lambda s, z: z * ({expression})"), []

    def packets():
        yield 1.0  # after which the state has its type, so only a change can cause a new trace
        for scope["v"] in 3.0, 5.0, 6.0, 7.0:
            yield 1.0
            counts.append(len(traces))
            exec(change, scope)

    track = kf.scan(scope["step"], packets(), np.float64(0), engine="python")
    assert list(track.states) == [2, 2, 3, 5, 6]
    assert (track.engine == "plain") == (name in UNSEEN), track.reason
    assert name not in NUMBERS or counts[1] == counts[-1]
    assert kf.fold(scope["step"], np.ones(2), np.float64(0), engine="python") == 7


@pytest.mark.parametrize(
    ("setup", "expression", "change"),
    [
        ("d = {'k': 2.0}", "d.get('k', 3.0)", "del d['k']"),
        ("Box.k, box.j = 3.0, 2.0", "getattr(box, 'j', box.k)", "del box.j"),
        ("abs = lambda _: 2.0", "abs(-3.0)", "del abs"),
        ("t = [3.0, 2.0]", "t[1]", "t.pop()"),
        ("class A: __slots__ = 'k'\na = A()\na.k = 2.0", "getattr(a, 'k', 3.0)", "del a.k"),
        ("k = 'a'", "2 + isinstance(k, np.str_)", "k = np.str_(k)"),
        ("g = (lambda k: lambda: k)(2.0)", "g()", "del g.__closure__[0].cell_contents"),
        ("k = 2", "k + isinstance(k, float)", "k = 2.0"),
        ("k = 0.0", "math.copysign(2, math.ldexp(k, 1))", "k = -0.0"),
    ],
)
def test_what_was_read_may_go_away_or_change_to_its_equal(setup, expression, change):
    scope = defined(f"{setup}\nstep = lambda s, z: z * ({expression})")
    step = kf.compiled(scope["step"])
    assert abs(step(0.0, 1.0)) == 2 and step.reason is None
    exec(change, scope)
    assert_same(outcome(step, 0.0, 1.0), outcome(scope["step"], 0.0, 1.0), 0)


def drifting(f):
    return kf.kalman_extended(f=f, h=lambda x: x, Xi=1, Z=1)


@pytest.mark.parametrize("kind", [float, int])
def test_a_new_closure_for_each_packet_is_not_traced_for_each(kind, traces):
    state, counts = (0.0, 1.0), []
    for k in map(kind, range(40)):
        state = drifting(lambda x: x + k)(state, None)  # noqa: B023
        counts.append(len(traces))
    assert state.x == sum(range(40)) and counts[4] == counts[-1]


def test_surroundings_that_never_settle_are_not_traced_for_ever(traces, monkeypatch):
    monkeypatch.setattr(record, "_FREE", 100)
    robot, state = types.SimpleNamespace(), (0.0, 1.0)
    step = drifting(lambda x: x + len(robot.name))
    for robot.name in ("a" * k for k in range(200)):
        state = step(state, None)
    assert state.x == sum(range(200)) and len(traces) < 20
    assert f"{__file__}, line" in step._runner.reason


def test_a_filter_that_is_first_named_inside_a_build_compiles(monkeypatch):
    assert kf.kalman_linear
    monkeypatch.delitem(vars(kf), "kalman_linear")
    step = kf.varying(lambda dt: kf.kalman_linear(Phi=1, Xi=dt, A=1, Z=1))
    track = kf.scan(step, [(1.0, 2.0)] * 2, (0.0, 1.0), engine="python")
    assert __file__ not in (track.reason or "")


def test_a_trace_keeps_nothing_of_the_users_alive():
    def use():
        table = np.arange(1e4)
        assert kf.fold(lambda total, j: total + table[j], np.array([3, -1]), 0.0) == 10_002
        return weakref.ref(table)

    table = use()
    __import__("gc").collect()
    assert table() is None


def test_another_thread_sees_nothing_and_loses_nothing():
    scope = defined("""
        box.inbox, box.rate = [], 0.5
        def f(x):
            for _ in range(100):
                x = x + box.rate * math.sin(x)
            return x
        """)
    stop, seen = threading.Event(), []

    def sensor():
        while not stop.is_set():
            scope["box"].inbox.append(len(seen))
            seen.append(eval("math.sin(1), box.rate, type(box).__name__", scope))
            time.sleep(0)

    thread = threading.Thread(target=sensor)
    thread.start()
    try:
        kf.fold(drifting(scope["f"]), [1.0], (0.0, 1.0), engine="python")
    finally:
        stop.set()
        thread.join()
    assert scope["box"].inbox == list(range(len(seen)))
    assert set(seen) == {(np.sin(1), 0.5, "Box")}


@pytest.mark.parametrize("name", ["dot", "__matmul__"])
def test_a_product_with_an_array_as_f(name):
    def summed(x):
        parts = {}
        parts["range"] = math.dist(x, (4, 7))
        return parts["range"]

    for F in np.array([[1.0, 2], [0, 1]]), np.array([[3.0, 0], [1, 2]]):
        step = kf.compiled(kf.kalman_extended(f=getattr(F, name), h=summed, Xi=0, Z=1))
        for _ in range(2):
            F *= 2
            x, P = step((np.ones(2), np.eye(2)), np.nan)
            assert step.reason is None
            assert x.tolist() == F.sum(1).tolist() and P.tolist() == (F @ F.T).tolist()
