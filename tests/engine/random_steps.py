"""Small random accumulators, written as source so that a failure shows the step."""

import re
from dataclasses import dataclass

import numpy as np

from kalfold._engine.graph import LIBM
from tests.engine.differential import outcome, pick

_UNARY = [name for name in LIBM if getattr(np, name).nin == 1] + (
    "sqrt floor ceil rint sign square fabs abs negative positive conj deg2rad degrees isnan isinf "
    "isfinite logical_not real imag copy zeros_like ones_like transpose ravel squeeze flip "
    "atleast_1d atleast_2d diag diagonal triu tril trace diff cumsum sum prod max min all any mean "
    "var std linalg.norm linalg.inv linalg.det"
).split()
_BINARY = (
    "add subtract multiply hypot fmod minimum maximum logical_and logical_or dot vdot outer kron "
    "cross append linalg.solve"
).split()
EXPRESSIONS = [
    *[f"np.{name}({{a}})" for name in _UNARY],
    *[f"np.{name}({{a}}, {{b}})" for name in _BINARY],
    *[f"{{a}} {sign} {{b}}" for sign in "+ - * @ + - * @ % < <= > >= == != & |".split()],
    *[f"{{a}} {sign} {{k}}" for sign in "+ - * / // % ** < ==".split()],
    *[f"{{k}} {sign} {{a}}" for sign in "+ - * %".split()],
    *[f"np.{name}([{{a}}, {{b}}])" for name in "array stack concatenate vstack hstack".split()],
    *[f"{{a}}.{name}({{i}})" for name in "sum prod max min mean var any all".split()],
    *[f"{{a}}.astype({kind})" for kind in "float complex bool np.float32 np.int64".split()],
    *[f"{{a}}[{key}]" for key in ("{i}", "::-1", "1:", "::2", "None", "..., {i}", "[0, -1, 0]")],
    *"-{a};+{a};~{a};abs({a});{a}.T;{a}.real;{a}.imag;{a}.conj();{a}.copy();{a}.flatten()".split(
        ";"
    ),
    *"{a} / {b};{a} // {b};{a} ** {b};np.arctan2({a}, {b});np.copysign({a}, {b})".split(";"),
    "{a}.reshape(-1)",
    "{a}.reshape(-1, 1)",
    "{a}.sum({i}, keepdims=True)",
    "np.where({a} > {k}, {b}, {c})",
    "np.where(np.isnan({a}), {k}, {a})",
    "np.where({a}, {b}, {k})",
    "np.clip({a}, -1, {k})",
    "np.roll({a}, 1)",
    "np.tile({a}, 2)",
    "np.repeat({a}, 2, {i})",
    "np.delete({a}, 0)",
    "np.take({a}, [0, 0])",
    "np.expand_dims({a}, {i})",
    "np.swapaxes({a}, 0, -1)",
    "np.broadcast_to({a}, (2, *np.shape({a})))",
    "np.column_stack([{a}, {b}])",
    "np.block([[{a}, {b}], [{b}, {a}]])",
    "np.array([[1, {a}], [0, {b}]]) @ {c}",
]
_MATH = "sin cos tan atan tanh exp log sqrt acos floor ceil trunc fabs degrees isnan".split()
# As people write without a thought for compiling. `{s}` and `{t}` are numbers; `{j}` is whole.
EVERYDAY = [
    *[f"math.{name}({{s}})" for name in _MATH],
    *[f"math.{name}({{s}}, {{t}})" for name in "atan2 hypot copysign fmod pow isclose".split()],
    *[f"{name}({{s}})" for name in "float int bool complex abs round np.float32".split()],
    *[f"{name}({{s}}, {{t}})" for name in ("min", "max")],
    *[f"float({{s}}) {sign} float({{t}})" for sign in "+ * / % // ** <".split()],
    *"min(np.ravel({a}));max({s}, 0);sum(np.ravel({a}));sorted([{s}, {t}, 0.5])[1]".split(";"),
    *"{a} if {s} > {k} else {b};{a} if {s} else -{a};{s} and {t};{s} or {k};not {s}".split(";"),
    "1 / float({s}) if abs({s}) > 0.1 else 0.0",
    "math.sqrt({s}) if 0 < {s} < 2 else {t}",
    "clamped({s}, {t})",
    "written({a}, {s})",
    "robot.moved({a}, {s})",
    "Pose({s}, {a}).turned({t}).heading",
    *[f"{{a}} * {read}" for read in ("robot.dt", "robot.count", "SETTINGS['gain']", "K")],
    "{a} if robot.mode == 'on' else {b}",
    "sum({a} * k for k in range(robot.count))",
    *[f"{table}[{{j}}]" for table in ("TABLE", "TABLE[:, 1]", "TABLE.T[0, ::2]", "ROWS", "{a}")],
    *"TABLE[{j}, {j}];ROWS[{j}][1];NAMED[{j}];TABLE[2 + {j} : 4 + {j}];TABLE[[{j}, 0]]".split(";"),
    "np.interp({a}, KNOTS, TABLE[:, 0])",
    "np.searchsorted(KNOTS, {a})",
    "np.polyval(TABLE[1], {a})",
    "np.array({a}, dtype=float)",
    "np.array([{s}, {t}], float)",
    "np.asarray({a})",
    "np.full(2, {s})",
    *[f"np.{name}({{a}})" for name in "nan_to_num argmax round trunc sinc linalg.cholesky".split()],
    *[f"np.{name}({{a}}, {{b}})" for name in "isclose fmax heaviside logical_xor".split()],
    "np.zeros(np.shape({a}))",
    "np.eye(3)",
    "np.sum(np.array({a}).tolist())",
    "wrapped({s} * 3)",
    "[{s}, {t}, 0.5][{j}]",
    "sum(robot.history[-2:]) * {s}",
    "CURVE({a})",
    "cmath.exp(1j * {s})",
    *[f"np.{name}({{a}}, {{b}})" for name in "inner convolve logaddexp".split()],
    *[f"np.{name}({{a}})" for name in "cumprod diagflat signbit count_nonzero trapezoid".split()],
    *"np.einsum('...i,...i', {a}, {b});np.insert({a}, 0, {s});np.pad({a}, 1)".split(";"),
    *"np.c_[{a}, {b}];np.r_[{a}, {s}];np.linalg.norm({a}, 1);np.cumsum({a}, {i})".split(";"),
    *"np.select([{a} > 1, {a} < 0], [{b}, {c}]);np.take(TABLE, {j}, {i})".split(";"),
]
_HELPERS = """
import cmath, math
from dataclasses import dataclass

def clamped(value, limit):
    if value > abs(limit):
        return abs(limit)
    elif value < -1:
        return -1
    return value

def wrapped(angle):
    angle = angle if abs(angle) < 99 else 0.0
    while angle > math.pi:
        angle = angle - 2 * math.pi
    while angle < -math.pi:
        angle = angle + 2 * math.pi
    return angle

def written(values, by):
    out = np.zeros(np.size(values))
    for i, value in enumerate(np.ravel(values)[:3]):
        if value > by:
            out[i:] += value - by
    return out

@dataclass
class Pose:
    heading: float
    place: object

    def turned(self, by):
        return Pose((self.heading + by) % 3, self.place)

class Robot:
    dt = 0.5

    def moved(self, x, v):
        return x + self.dt * v if self.mode == "on" else x

robot, SETTINGS, NAMED = Robot(), {}, {0: 1.5, 1: -2.0, -1: 0.25, 2: 3.0}
KNOTS, TABLE, ROWS = np.arange(-3.0, 3), np.zeros((6, 4)), [(1.0, 2.5)] * 5
CURVE = np.poly1d([0.5, -1, 2])

def surround(t):
    "The surroundings at step t."
    global K
    K, SETTINGS["gain"], robot.count, robot.mode = 1.25 - t, t / 4, t % 4, ("on", "off")[t == 2]
    TABLE[:], ROWS[1] = np.arange(24).reshape(6, 4) * 7 % 11 / 4 - t, (t / 2, 1.0)
    CURVE[1], robot.history = t / 2 - 1, [k / 4 for k in range(t + 1)]
    vars(robot).update(dt=t / 8) if t else vars(robot).pop("dt", None)

surround(0)
"""
_helpers = {"np": np, "__name__": __name__}
exec(_HELPERS, _helpers)
WRITES = [
    *[f"{{a}} {sign}= {{{other}}}" for sign in "+-*" for other in "bk"],
    *[f"{{a}}[{key}] = {{{other}}}" for key in ("{i}", "...", "::-1", ":1") for other in "bk"],
    "{a}[{i}] += {b}",
    "{a}[{j}] = {s}",
    "{a}[{a} > {k}] = {k}",
    "if {s} > {t}: {a}[{i}] = {k}",
    "for i in range(2): {a}[-i] *= {s}",
    "np.multiply({b}, {k}, out={a})",
]
_CONSTANTS = "0 1 2 3 -1 0.5 -1.5 0.0 2.0 True 1j np.float32(1.5) np.float64(0.25)".split()
_MOSTLY_REAL = (
    r"np\.(?!conj|real|imag|exp\(|abs|sum|dot|stack|array|outer|where\(np|ravel|linalg)"
    r"|[%<>]|//|\*\*|min|max|prod|astype"
)
_TYPES = "d d d d d f f D F i8 i4 u1 ?".split()


@dataclass
class Sample:
    source: str
    step: object
    prior: tuple
    packets: list
    tolerance: float


def _kind(rng, n):
    """A function that draws values of one shape and type."""
    shape = pick(rng, (), (), (n,), (n,), (n,), (n, n), (n, n), (1,), (n, 1))
    dtype = np.dtype(pick(rng, *_TYPES))
    is_plain = not shape and dtype in (float, complex, int) and rng.random() < 0.6
    has_gaps, density = rng.random() < 0.3, pick(rng, 1, 1, 0.5)

    def draw():
        real, imaginary = np.round(rng.normal(size=(2, *shape)) * 16) / 8  # so that ties occur
        value = (real + 1j * imaginary if dtype.kind == "c" else real) * (
            rng.random(shape) < density
        )
        if has_gaps and dtype.kind == "f":
            value = np.where(rng.random(shape) < 0.2, pick(rng, np.nan, np.nan, np.inf), value)
        value = np.asarray(abs(value) if dtype.kind == "u" else value + 0).astype(dtype)[()]
        return value.item() if is_plain else value

    return draw


def _line(rng, names, scope):
    a, b, c = (names[-1 - min(int(rng.exponential(3)), len(names) - 1)] for _ in range(3))
    s, t = (f"np.ravel({n})[-1]" if np.ndim(scope[n]) else n for n in (b, c))
    k, i, j = f"({pick(rng, *_CONSTANTS)})", pick(rng, 0, 1, -1), f"int({pick(rng, s, t)})"
    parts = dict(a=a, b=b, c=c, s=s, t=t, k=k, i=i, j=j)  # noqa: C408
    if rng.random() < 0.2 and a.startswith("v"):
        return pick(rng, *WRITES).format(**parts), None
    is_large = max(np.size(scope[name]) for name in (a, b, c)) > 100
    is_real = all(np.asarray(scope[name]).dtype.kind in "fi" for name in (a, b, c))
    kind = EVERYDAY if is_real and rng.random() < 0.7 else EXPRESSIONS
    choices = [e for e in kind if not (is_large and re.search("kron|outer", e))]
    if any(np.iscomplexobj(scope[name]) for name in (a, b, c)) and rng.random() < 0.9:
        choices = [e for e in choices if not re.search(_MOSTLY_REAL, e)]
    name = f"v{len(scope)}"
    return f"{name} = {pick(rng, *choices).format(**parts)}", name


def _is_modest(value):
    array = np.asarray(value)
    return 0 < array.size <= 10_000 and array.dtype.char in "?bBhHiIlLqQfdFD"


def sample(seed, steps=5):
    """A step whose state is `(carried, *intermediate values)`, with a prior and packets for it."""
    rng = np.random.default_rng(seed)
    n = pick(rng, 1, 2, 2, 3, 3, 3, 4, 5) if seed % 50 != 49 else pick(rng, 19, 70)
    carried, constant, *fields = (_kind(rng, n) for _ in range(5))
    packets = [tuple(draw() for draw in fields) for _ in range(steps)]
    first, C = carried(), constant()
    names, lines = ["C", "x", "p", "q", "r"], []

    def run(body):
        """Every value that the lines make, on copies of the first arguments."""
        scope = {}
        for name, value in [*_helpers.items(), *zip("Cxpqr", (C, first, *packets[0]))]:
            scope[name] = value.copy() if isinstance(value, np.ndarray) else value
        exec("\n".join(body), scope)
        return {name: scope[name] for name in scope if re.fullmatch(r"[Cxpqr]|v\d+", name)}

    scope, wanted = run([]), rng.integers(3, 12)
    while len(lines) < wanted:
        line, name = _line(rng, names, scope)
        trial = outcome(run, [*lines, line])
        if isinstance(trial, dict) and all(map(_is_modest, trial.values())):
            scope, lines, names = trial, [*lines, line], names + [name] * bool(name)

    def fits(name):
        return type(scope[name]) is type(first) and np.shape(scope[name]) == np.shape(first)

    made = names[5:]
    successor = [name for name in ["x", *made] if fits(name)][-1]
    results = ", ".join([successor, *made])
    body = ["x, (p, q, r) = state[0], packet", *lines, f"return copied({results})"]
    source = "def step(state, packet):\n" + "".join(f"    {line}\n" for line in body)
    namespace = {"np": np, "__name__": __name__, "C": C, "copied": _copied}
    exec(_HELPERS + source, namespace)
    single = any(np.asarray(value).dtype.char in "fF" for value in scope.values())
    prior = (first, *[scope[name] for name in made])
    return Sample(source, namespace["step"], prior, packets, 1e-4 if single else 1e-11)


def _copied(*values):
    """So that no later write, and no later step, reaches a state that has been returned."""
    return tuple(np.copy(value) if np.ndim(value) else value for value in values)
