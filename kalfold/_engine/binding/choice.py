"""Choose what to turn a program into.

The choice depends on the program, its parameters' zeros and the count of series, so the same call
always gives the same bits. The one exception moves between two emitters of the same terms: a short
job stays in Python until machine code is worth loading.
"""

from __future__ import annotations

import enum
import os
from collections.abc import Callable
from contextvars import ContextVar
from typing import Literal, NamedTuple, ParamSpec, TypeVar

from ..._arrays.errors import KalmanError
from .. import store
from ..analysis.zeros import sparse_products, sparse_work
from ..graph import ELIMINATE, SINGLE, SUBSTITUTE, UntraceableError
from ..native import llvm
from ..program import Program, work_of

P = ParamSpec("P")
R = TypeVar("R")
Engine = Literal["native", "python", "plain"]
Engines = tuple[Engine, ...]  # those that may be used, the preferred one first
NATIVE: Engine = "native"
PYTHON: Engine = "python"
PLAIN: Engine = "plain"

# The environment sets the default for a process, and a driver's `engine=` overrides that.
DEFAULT = os.environ.get("KALFOLD_ENGINE") or None
if DEFAULT not in (None, NATIVE, PYTHON, PLAIN):
    raise KalmanError(f"KALFOLD_ENGINE is {DEFAULT!r}, but must be native, python or plain")
# Emitted Python starts sooner, and machine code runs faster.
QUICK_START: Engines = (
    () if DEFAULT == PLAIN else (PYTHON,) if DEFAULT == PYTHON else (PYTHON, NATIVE)
)
QUICK_RUN: Engines = QUICK_START[::-1]
# What a driver was asked to keep to, while its step runs. It holds for filters that the step calls.
_ceiling: ContextVar[Engines | None] = ContextVar("ceiling", default=None)
ceiling = _ceiling.get
TOO_SHORT = "it was too short to wait for machine code"

# Each is in the units of `Program.work`, of which Python on floats does about 70 in a microsecond.
_QUICK = 1100  # a step that is fast enough on floats not to wait for machine code
_CALL = 40  # one call to numpy
_MOST_UNROLLED = 24_000  # beyond this Python takes too long to compile
_BLAS = 100_000_000  # a step that spends its time in products, for which numpy has all the cores
_LOADING = 12_000_000  # loading llvmlite, and a first compilation


class Emitter(enum.Enum):
    MACHINE = enum.auto()
    NUMBERS = enum.auto()  # Python, on floats
    LANES = enum.auto()  # numpy, on arrays with an axis for the series
    ARRAYS = enum.auto()  # numpy, on whole arrays


class Choice(NamedTuple):
    emitter: Emitter
    reason: str | None  # why not machine code

    @property
    def engine(self) -> Engine:
        return NATIVE if self.emitter is Emitter.MACHINE else PYTHON


class _Allowance:
    """The work that a process may do on floats before it loads llvmlite, once for a program."""

    def __init__(self) -> None:
        self._left, self._served = _LOADING, set[bytes]()

    def covers(self, program: Program, steps: int) -> bool:
        work = (program.work + 100) * (steps + 500)  # unrolling takes as long as 500 steps
        if llvm.is_loaded() or work > self._left or program.key in self._served:
            return False
        if not program.unrolls or SINGLE in program.dtypes:
            return False  # the bits would differ
        self._left -= work
        self._served.add(program.key)
        return True


_allowance = _Allowance()


def allowed(default: Engines) -> Engines:
    return default if (engines := ceiling()) is None else engines


def capped(engines: Engines, function: Callable[P, R]) -> Callable[P, R]:
    """The function, with these engines as its `ceiling` unless the process's own would do."""
    if {*engines} == {*QUICK_RUN} or (NATIVE in engines and NATIVE in QUICK_RUN):
        return function

    def run(*arguments: P.args, **options: P.kwargs) -> R:
        outer = ceiling()
        try:
            _ceiling.set(engines)  # in here, or Ctrl-C could leave it set
            return function(*arguments, **options)
        finally:
            _ceiling.set(outer)

    return run


def native_first(engines: Engines) -> Engines:
    return tuple(sorted(engines, key=NATIVE.__ne__))


def has_machine_code(engines: Engines) -> bool:
    return NATIVE in engines and not llvm.why_unavailable()


def _swept(program: Program) -> int:
    """The work in sweeps, but for those that numpy turns into products."""
    sweeps = [node for node in program.nodes if node.op == "sweep"]
    return sum(work_of(n) for n in sweeps if n.attribute.name not in (ELIMINATE, SUBSTITUTE))


def choose(
    program: Program,
    fixed: tuple[int, ...],
    pattern: bytes,
    engines: Engines,
    series: int = 1,
    steps: int | None = None,
) -> Choice:
    """The best emitter that `engines` allows. With Python first, a quick step stays in Python."""
    work = store.kept(
        (program.key, fixed, pattern),
        lambda: sparse_work(program, sparse_products(program, fixed, pattern)),
        lambda _: [pattern],
    )
    reason: str | None = f'engine="{PYTHON}" was asked for'
    if NATIVE in engines:
        if PYTHON in engines:
            if engines[0] == PYTHON and work <= _QUICK and program.unrolls:
                return Choice(Emitter.NUMBERS, "so small a step is quick enough in Python")
            if steps is not None and _allowance.covers(program, series * steps):
                return Choice(Emitter.NUMBERS, TOO_SHORT)
            # numpy multiplies the zeros too, and most sweeps gain nothing from its cores.
            if work > _BLAS and work - _swept(program) > program.work * 2 // 3:
                return Choice(Emitter.ARRAYS, "numpy is the faster on matrices so large")
        if (reason := llvm.why_unavailable()) is None:
            return Choice(Emitter.MACHINE, None)
    if PYTHON not in engines:
        raise UntraceableError(reason)
    calls = _CALL * program.operations
    costs = {Emitter.ARRAYS: calls + program.work // 400}
    if program.size <= _MOST_UNROLLED:
        costs[Emitter.NUMBERS] = work
    if series > 1:
        costs[Emitter.LANES] = 4 * calls // series + program.work // 30
    return Choice(min(costs, key=costs.__getitem__), reason)
