"""The library functions that are known to be pure, in forms that take traced values."""

from __future__ import annotations

import bisect
import builtins
import cmath
import copy
import functools
import itertools
import math
import operator
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, cast

import numpy as np

from ..tracer.functions import JOINING, block_diagonal
from ..tracer.linalg import SCIPY
from ..tracer.nested import Proxy, mapped, unwrapped
from ..tracer.paths import choose
from ..tracer.protocols import array_function, computed
from ..tracer.recording import current, smooth, trust
from ..tracer.value import UFUNCS, Axisless, Traced, TracedArray, holds_traced, lift, make
from .rotations import RotationClass
from .vectorised import elementwise

Function = Callable[..., Any]


def _members(module: object, names: str) -> list[Any]:
    return [getattr(module, name) for name in names.split()]


# These only pass their arguments around, and call the special methods that stand-ins answer.
_AS_THEY_ARE = [
    *_members(
        builtins,
        "abs all any bool dict divmod enumerate filter frozenset iter len list map next pow range "
        "reversed round set slice sorted str repr format tuple zip NotImplemented",
    ),
    *_members(operator, "add sub mul truediv matmul neg itemgetter"),
    *_members(itertools, "accumulate chain combinations islice pairwise product repeat starmap"),
    *_members(functools, "partial reduce"),
    np.errstate,
    np.s_,
]
_CONSTANT_MAKERS = _members(
    np, "zeros ones empty eye identity arange tri diag_indices triu_indices tril_indices finfo "
    "ndindex dtype"
)  # fmt: skip
_ARRAY_FUNCTION = type(np.concatenate)
_NOT_PURE = ("save", "array2string", "array_repr", "array_str", "shares_memory", "may_share_memory")
_SCIPY = *SCIPY, "sqrtm", "norm"
_SUM_STAGES = (int, float, complex) if sys.version_info >= (3, 14) else (int, float)


class Primitive(Proxy):
    """A library's function or type, which traced code calls as `function`."""

    def __init__(self, real: object, function: Function) -> None:
        self._kalfold_real, self._kalfold_function = real, function

    def __call__(self, /, *args: object, **options: object) -> Any:
        return self._kalfold_function(*args, **options)

    def _kalfold_is_immutable(self) -> bool:
        return True

    def _kalfold_unwrapped(self) -> object:
        return self._kalfold_real if isinstance(self._kalfold_real, type) else self

    def __eq__(self, other: object) -> Any:
        return self._kalfold_real == (
            other._kalfold_real if isinstance(other, Primitive) else other
        )

    def __hash__(self) -> int:
        return hash(self._kalfold_real)

    def __repr__(self) -> str:
        return repr(self._kalfold_real)

    @property
    def dtype(self) -> np.dtype:
        """How numpy takes `float` as a type."""
        return np.dtype(self._kalfold_real)  # type: ignore[call-overload,no-any-return]


def library_form(thing: object) -> object | None:
    """What traced code may hold in place of a library's function or type, if anything."""
    if id(thing) in _FORMS:
        return _FORMS[id(thing)]
    if (
        type(thing) is np.ufunc and thing.__name__.isidentifier()
    ):  # not one made of a Python function
        return Primitive(thing, partial(_ufunc, thing))
    if type(thing) is _ARRAY_FUNCTION and not thing.__name__.startswith(_NOT_PURE):
        return Primitive(thing, partial(_array_function, thing))
    if isinstance(thing, type) and thing.__module__ in ("numpy", "numbers", "collections.abc"):
        is_number = issubclass(thing, np.generic)
        return Primitive(thing, partial(_numpy_number, thing) if is_number else _unknown)
    transform = vars(sys.modules.get("scipy.spatial.transform", operator))
    if thing is transform.get("Rotation", _unknown):
        return RotationClass()
    special = vars(sys.modules.get("scipy.special", operator))
    for name, form in ("logsumexp", _log_of_sum), ("softmax", _softmax):
        if thing is special.get(name, _unknown):
            return Primitive(thing, form)
    linalg = vars(sys.modules.get("scipy.linalg", operator))
    if thing is linalg.get("block_diag", _unknown):
        return Primitive(thing, lambda *blocks: block_diagonal([lift(block) for block in blocks]))
    for name in _SCIPY:
        if thing is linalg.get(name, _unknown):
            return Primitive(thing, partial(_scipy_function, thing))
    return None


def _unknown(*_: object, **__: object) -> None:
    current().refuse("it makes an object that the compiler does not know")


def _output(function: Function, /, *_: object, **__: object) -> None:
    current().leave(f"it has an effect, by {function.__name__}")


def _now(function: Function, /, *args: object, **options: object) -> Any:
    return computed(function, args, options, function.__name__)


def _arrays(args: object) -> list[Any]:
    """numpy takes a list for an array, but looks inside none for a traced value."""
    listed = (list, tuple)
    return [lift(a) if isinstance(a, listed) and holds_traced(a) else a for a in unwrapped(args)]


def _is_across(args: Sequence[object]) -> bool:
    """Whether a function of these may be left to its library, and cannot be worked out now."""
    parts = [part for arg in args if isinstance(arg, Traced) for part in arg.parts]
    return current().is_across and not current().is_unchanging(parts)


def _ufunc(ufunc: np.ufunc, /, *args: object, **options: object) -> Any:
    given = _arrays(args)
    if ufunc.__name__ not in UFUNCS and ufunc.nout == 1 and _is_across(given) and not options:
        if ufunc.__name__ == "gammaln":
            return _log_gamma(lift(*given).astype(float))
        if "d" * ufunc.nin + "->d" in ufunc.types and not ufunc.signature:
            return elementwise(ufunc, *given)
    return (
        ufunc(*given, **unwrapped(options))
        if holds_traced(given)
        else _now(ufunc, *given, **options)
    )


def _array_function(function: Function, /, *args: object, **options: object) -> Any:
    return array_function(function, args if function in JOINING else _arrays(args), options)


def _scipy_function(function: Function, /, *args: object, **options: object) -> Any:
    arrays: list[Traced] = []

    def array(value: object) -> object:
        if not isinstance(value, Traced | list | tuple | np.ndarray):
            return value
        arrays.append(lift(value))
        return arrays[-1]

    first, *rest = unwrapped(args)
    is_factor = function.__name__ == "cho_solve"  # which comes with a flag
    given = tuple(map(array, first)) if is_factor else array(first), *map(array, rest)
    form = SCIPY.get(function.__name__)
    if form is None or current().is_unchanging([part for a in arrays for part in a.parts]):
        return _now(function, *args, **options)
    for each in arrays:
        lift(np.isfinite(each))._required("scipy takes finite numbers")
    return form(*given, **{name: v for name, v in options.items() if name != "check_finite"})


def _log_of_sum(terms: object, axis: int | None = None) -> Any:
    rows = lift(terms).ravel() if axis is None else np.moveaxis(_array(terms), axis, 0)
    return reduce(cast(Function, np.logaddexp), rows + 0.0)


def _softmax(terms: object) -> Any:
    with smooth():  # the shift cancels
        weights = np.exp(lift(terms) - np.max(lift(terms)))
    return weights / np.sum(weights)


def _array(value: object, dtype: object = None, *, copy: bool | None = True, ndmin: int = 0) -> Any:
    value = unwrapped(value)
    if not holds_traced(value):
        return lift(_now(np.array, value, dtype, ndmin=ndmin))
    array = lift(value)
    array = array.astype(array.dtype if dtype is None else dtype, bool(copy) or not array.shape)
    return array.reshape((1,) * (ndmin - array.ndim) + array.shape) if array.ndim < ndmin else array


def _new_array(value: Any, *args: Any, order: object = None, **options: Any) -> Any:
    array = _array(value, *args, **options)
    array = array.view_by(np.asarray) if array._header else array  # which has no names
    if order not in (None, "C") or (order and array.ndim > 1 and not options.get("copy", True)):
        current().refuse("it depends on an array's layout")
    return array if array.shape else Axisless(array.parts, array.dtype)


def _full(shape: object, fill_value: object, dtype: object = None) -> Any:
    return np.broadcast_to(_array(fill_value, dtype), unwrapped(shape)).copy()


def _numpy_number(kind: type, value: object) -> Any:
    return _array(value, kind, copy=None) if holds_traced(unwrapped(value)) else _now(kind, value)


def _python_number(kind: type, /, *args: Any) -> Any:
    if not holds_traced(args) or all(isinstance(a, Traced) and a.is_constant for a in args):
        return _now(kind, *args)
    kind(*[np.ones(lift(a).shape)[()] for a in args])  # raises where Python would
    if kind is complex and len(args) == 2 and all(lift(a).dtype.kind != "c" for a in args):
        parts = [_python_number(float, a) for a in args]
        return make([lift(part).parts[0] for part in parts], np.dtype(complex), weak=True)
    (value,) = args
    return value.astype(kind).item()


def _extreme(real: Function, beats: Function, /, *args: Any, **options: object) -> Any:
    if options or not args:
        return real(*args, **options)
    items = list(args[0] if len(args) == 1 else args)
    return reduce(lambda best, a: choose(beats(a, best), a, best), items) if items else real(items)


def _sum(items: Any, /, start: Any = 0) -> Any:
    """Since 3.12, Python compensates for rounding until it meets a number that is not its own."""

    def kind(value: object) -> type:
        return value.spec.kind if isinstance(value, Traced) else type(value)

    def corrected(total: Any, excess: Any) -> Any:
        if excess is None:
            return total
        with trust():  # or the test would count as a switch of the user's
            overflows = np.isnan(excess)
        return choose(overflows, total, total - excess)

    items, total, takes = iter(items), sum((), start), set[type]([bool])
    for stage in _SUM_STAGES:
        takes.add(stage)
        if kind(total) is not stage:
            continue
        excess = None
        for item in items:
            if kind(item) not in takes:
                total = corrected(total, excess) + item
                break
            before, total = total, total + item
            if stage is not int and (kind(item) is float or sys.version_info >= (3, 14)):
                added = total - before  # Knuth's two-sum: Neumaier's error, with no branch
                error = (total - added - before) + (added - item)
                excess = error if excess is None else excess + error
        else:
            return corrected(total, excess)
    return reduce(operator.add, items, total)


def _math(real: Function, formula: Function | None, /, *args: object, **options: object) -> Any:
    """One of `math`'s functions. Where that would raise, a check fails."""
    if real in (math.erf, math.erfc, math.gamma) and _is_across(args):
        formula = partial(elementwise, np.vectorize(real, [float]))
    if formula is None or not any(isinstance(a, Traced) and not a.is_constant for a in args):
        return _now(real, *args, **options)
    if any(lift(arg).dtype.kind == "c" for arg in args):
        raise TypeError("math takes real numbers")
    real(*[1.5 if real is math.acosh else 0.5] * len(args), **options)  # are there enough?
    numbers = [lift(_python_number(float, arg)).astype(float) for arg in args]
    result = formula(*numbers, **options)
    if result.dtype.kind == "f" and real not in _NEVER_RAISE:
        reduce(operator.or_, map(np.isnan, numbers), np.isfinite(result))._required("math failed")
    return result.item()


def _cmath(real: Function, formula: Function, /, *args: object) -> Any:
    if not holds_traced(args):
        return _now(real, *args)
    result = formula(*[_python_number(float if real is cmath.rect else complex, a) for a in args])
    np.isfinite(result)._required("cmath failed")
    return result.item()


def _is_close(a: Traced, b: Traced, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    slack = np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return (a == b) | (abs(a - b) <= slack) & np.isfinite(a - b)


def _log_gamma(a: Traced) -> Any:
    """Stirling's series at a + 10, where these terms leave under 1e-16, brought back to a."""
    (a > 0)._required("lgamma compiles for positive numbers")
    b, rising = a + 10, reduce(operator.mul, [a + k for k in range(10)])
    series: Any = 1 / 156
    for term in -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12:
        series = series * (1 / (b * b)) + term
    return (b - 0.5) * np.log(b) - b + math.log(math.tau) / 2 + series / b - np.log(rising)


def _distance(p: Sequence[Traced], q: Sequence[Traced]) -> Any:
    return _math(math.hypot, _MATH["hypot"], *[a - b for a, b in zip(p, q, strict=True)])


def _bisect(real: Function, items: object, x: object) -> Any:
    table, x = lift(items), lift(x)
    if table.ndim != 1 or table.size < 2 or x.shape:
        return _now(real, items, x)
    lift(np.all(table[:-1] <= table[1:]) & ~np.isnan(x))._required("a list is not in order")
    return np.searchsorted(table, x, "left" if real is bisect.bisect_left else "right").item()


def _copied(real: Function, value: object) -> Any:
    def one(item: object) -> Any:
        if isinstance(item, Proxy) or not isinstance(item, Traced | np.ndarray | int | float | str):
            _unknown()
        return item.copy() if isinstance(item, TracedArray | np.ndarray) else item

    value = unwrapped(value)
    is_shallow = real is copy.copy and isinstance(value, list | tuple | dict)
    return real(value) if is_shallow else mapped(one, value)


class _Joiner(Proxy):
    """`np.r_` or `np.c_`, for arrays and numbers."""

    def __init__(self, join: Function) -> None:
        self._kalfold_join = join

    def __getitem__(self, parts: object) -> object:
        values = [lift(part) for part in (parts if type(parts) is tuple else (parts,))]
        if any(v.ndim > 2 or v.dtype.char == "F" or v.dtype.itemsize < 8 for v in values):
            _unknown()  # numpy's own would keep a narrow type
        return self._kalfold_join([np.atleast_1d(value) for value in values])


_MATH: dict[str, Function] = {
    **{name: getattr(np, name) for name in "sin cos tan sinh cosh tanh exp expm1 log2".split()},
    **{name: getattr(np, name) for name in "log10 log1p sqrt fabs fmod copysign".split()},
    **{name: getattr(np, name) for name in "degrees radians isnan isinf isfinite".split()},
    **{"a" + name: getattr(np, "arc" + name) for name in "sin cos tan tan2 sinh cosh tanh".split()},
    "floor": lambda a: np.floor(a).astype(int),
    "ceil": lambda a: np.ceil(a).astype(int),
    "trunc": lambda a: a.astype(int),
    "pow": np.power,
    "log": lambda a, *base: np.log(a) / _math(math.log, np.log, *base) if base else np.log(a),
    "exp2": np.exp2,
    "lgamma": _log_gamma,
    "hypot": lambda a, *rest: reduce(np.hypot, rest, a if rest else abs(a)),
    "remainder": lambda a, b: a - np.rint(a / b) * b,
    "isclose": _is_close,
}
_NEVER_RAISE = _members(math, "atan atan2 tanh asinh fabs copysign degrees radians hypot")
_FUNCTIONS: dict[Any, Function] = {
    **{
        f: partial(_math, f, _MATH.get(name))
        for name, f in vars(math).items()
        if callable(f) and name[0] != "_"
    },
    **{maker: partial(_now, maker) for maker in _CONSTANT_MAKERS},
    **{kind: partial(_python_number, kind) for kind in (float, int, complex)},
    **{copier: partial(_copied, copier) for copier in (copy.copy, copy.deepcopy)},
    **dict.fromkeys((np.asarray, np.asanyarray), partial(_new_array, copy=None)),
    np.array: _new_array,
    np.full: _full,
    cmath.exp: partial(_cmath, cmath.exp, np.exp),
    cmath.phase: partial(_cmath, cmath.phase, np.angle),
    cmath.rect: partial(_cmath, cmath.rect, lambda r, phi: r * np.exp(lift(1j * phi))),
    **{f: partial(_bisect, f) for f in (bisect.bisect_left, bisect.bisect_right)},
    **{f: partial(_output, f) for f in (print, warnings.warn)},
    math.dist: _distance,
    math.prod: lambda items, start=1: reduce(operator.mul, items, start),
    sum: _sum if sys.version_info >= (3, 12) else sum,
    min: partial(_extreme, min, operator.lt),
    max: partial(_extreme, max, operator.gt),
}
_FORMS: dict[int, object] = {
    **{id(thing): thing for thing in _AS_THEY_ARE},
    **{id(real): Primitive(real, function) for real, function in _FUNCTIONS.items()},
    id(np.r_): _Joiner(np.concatenate),
    id(np.c_): _Joiner(np.column_stack),
}
