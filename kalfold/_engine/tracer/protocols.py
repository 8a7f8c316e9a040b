"""How Python's operators and numpy's functions find their way to what records them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..._arrays.desktop.tree import is_numeric
from .nested import Proxy, mapped, unwrapped
from .recording import current
from .value import (
    FUNCTIONS,
    UFUNCS,
    Empty,
    PythonNumber,
    Traced,
    TracedArray,
    as_number,
    holds_traced,
    lift,
    make,
    node_type,
)

_METHODS = set(
    "all any argmax argmin argsort clip copy cumprod cumsum diagonal dot max mean min nonzero prod "
    "ravel repeat round searchsorted squeeze std sum swapaxes take trace var".split()
)
_OPERATORS = "add sub mul truediv floordiv mod pow and or xor".split()
# A whole number has no -0, which these would give to the double that holds it.
_SIGNING = (np.negative, np.multiply, np.matmul, np.fmod, np.remainder, np.floor_divide)
# numpy writes these with moves, sums and products alone, so its own code can be run on entries.
_BY_ENTRY = {
    getattr(np, name)
    for name in "append array_split average convolve correlate cross cumprod cumsum diagflat diff "
    "dot einsum inner insert meshgrid split sum tensordot trapezoid vander".split()
}
_MOST_ENTRIES = 128
# Compiled, these leave a tie or a singular matrix to Python. For a constant, that would be always.
_PARTIAL = {np.argsort, np.sort, np.median, np.quantile, np.percentile}
_PARTIAL |= {np.linalg.pinv, np.linalg.lstsq, np.linalg.slogdet}


def _ufunc(_: Traced, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> object:
    (target,) = options.pop("out", (None,))
    if method != "__call__" or options or ufunc.__name__ not in UFUNCS:
        result = computed(getattr(ufunc, method), inputs, options, ufunc.__name__)
    elif not {"ignore", "warn"}.issuperset(np.geterr().values()):
        current().refuse("it has numpy raise floating-point errors")
    elif ufunc is np.matmul and max(lift(value).ndim for value in inputs) > 2:
        result = _stacked_product(*map(lift, inputs))
    else:
        result = _applied(ufunc, [lift(value) for value in inputs])
    if isinstance(target, TracedArray) and np.can_cast(result.dtype, target.dtype, "same_kind"):
        target[...] = result
        return target
    if target is not None:
        current().refuse("it writes a traced value into an ordinary array, or a narrower one")
    return result


def _stacked_product(a: Any, b: Any) -> Any:
    """`a @ b`, where one is a stack of matrices."""
    shape = (np.empty(a.shape, bool) @ np.empty(b.shape, bool)).shape  # or it raises
    terms = np.atleast_2d(a)[..., None] * (b if b.ndim > 1 else b[:, None])[..., None, :, :]
    if terms.dtype.kind not in "fc":
        current().refuse("it multiplies stacks of whole numbers")
    return np.sum(terms, -2).reshape(shape).copy()


def _method(self: Traced, name: str) -> Callable[..., object]:
    if name not in _METHODS:
        raise AttributeError(f"the compiler does not know the array attribute {name}")
    return lambda *args, **options: array_function(getattr(np, name), (self, *args), options)


def array_function(function: Callable[..., Any], args: object, options: object) -> Any:
    """One of numpy's functions, recorded if the compiler knows this use of it."""
    args, options = unwrapped((args, options))
    given = [*args, *options.values()]
    if function in _PARTIAL and current().is_unchanging(
        part for value in given if holds_traced(value) for part in lift(value).parts
    ):
        return computed(function, args, options, function.__name__)
    if function in FUNCTIONS and holds_traced(given):
        try:
            return FUNCTIONS[function](*args, **options)
        except TypeError:  # an option that it does not know
            pass
    if function in _BY_ENTRY and (found := _by_entry(function, args, options)) is not None:
        return found
    return computed(function, args, options, function.__name__)


def _by_entry(function: Callable[..., Any], args: object, options: dict[str, Any]) -> object:
    """numpy's own function on arrays of traced numbers; None unless those are a few doubles."""
    items: list[object] = []
    mapped(items.append, (args, options))
    given = [item for item in items if isinstance(item, Traced)]
    moving = [value for value in given if not value.is_constant]
    if not moving or "out" in options or sum(value.size for value in given) > _MOST_ENTRIES:
        return None
    if any(value.dtype != float for value in moving):
        return None

    def called(form: Callable[[Traced], object]) -> Any:
        def one(item: object) -> object:
            if not isinstance(item, Traced):
                return item
            return form(item) if item.dtype == float else item.known("")

        return function(*mapped(one, args), **mapped(one, options))

    def shared(value: Traced) -> Traced:
        if function in (np.split, np.array_split, np.einsum, np.meshgrid):
            for source in given:
                source.maybe_viewed_by(value)
        return value

    kinds: set[object] = set()
    mapped(lambda a: kinds.add(a.dtype), called(lambda value: np.ones(value.shape)))
    if kinds != {np.dtype(float)}:
        return None
    results = called(lambda value: np.array(value, object))
    return mapped(lambda result: shared(lift(result).astype(float)), results)


def computed(function: Callable[..., Any], args: object, options: object, name: str) -> Any:
    """Call a pure function now, on constants. It cannot write to them, but may return a view."""
    given: list[tuple[Traced, Any]] = []

    def real(item: object) -> Any:
        if isinstance(item, Proxy):
            current().refuse(f"it hands {name} an object that the compiler cannot look inside")
        if not isinstance(item, Traced):
            return item
        value = item.known(f"the compiler does not know this use of {name}")
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
            given.append((item, value))
        return value

    def traced(item: object) -> Any:
        if not isinstance(item, np.ndarray):
            return item
        result = lift(item)
        for source, value in given:
            if np.may_share_memory(value, item):
                source.maybe_viewed_by(result)
        return result

    args, options = mapped(real, unwrapped((args, options)))
    return mapped(traced, function(*args, **options))


def _applied(ufunc: np.ufunc, values: list[Traced]) -> Traced:
    """The ufunc's result, in the type that this version of numpy gives it."""
    types = [v.spec.kind if v.weak and v.dtype.kind != "b" else v.dtype for v in values]
    if all(value.weak for value in values):
        types = [value.dtype for value in values]
    dtype = ufunc.resolve_dtypes((*types, None))[-1]
    if not (ufunc.signature or all(value.size for value in values)):
        return Empty(np.broadcast_shapes(*[value.shape for value in values]), dtype)
    result = UFUNCS[ufunc.__name__](*values)
    if not is_numeric(dtype):
        current().refuse(f"the compiler does not know {dtype}")
    graph = current()
    parts = [graph.cast(part, node_type(dtype)) for part in result.parts]
    if dtype.kind == "i" and ufunc in _SIGNING:
        parts = [graph.apply("add", parts[0], graph.const(0, parts[0].dtype))]
    return make(parts, dtype)


def _scalar_operator(name: str) -> Callable[..., Any]:
    """An operator that gives a Python number from Python numbers, where a ufunc gives numpy's."""

    def operator(self: Traced, *others: object) -> Any:
        is_pythons = isinstance(self, PythonNumber) or (not self.shape and name[-5:] == "mul__")
        if is_pythons and any(isinstance(other, (list, tuple)) for other in unwrapped(others)):
            return NotImplemented
        if not name.endswith(("and__", "or__")):
            self = as_number(self)
        result = getattr(NDArrayOperatorsMixin, name)(self, *unwrapped(others))
        if not isinstance(self, PythonNumber) or not isinstance(result, Traced):
            return result
        operands = [self, *map(lift, others)]
        weak = all(each.weak for each in operands)
        unsure = not weak and all(isinstance(each, PythonNumber) for each in operands)
        return make(result.parts, result.dtype, weak, unsure)

    return operator


for _name in [
    *_OPERATORS,
    *["r" + op for op in _OPERATORS],
    *"lt le eq ne gt ge neg pos abs".split(),
]:
    setattr(Traced, f"__{_name}__", _scalar_operator(f"__{_name}__"))
for _name in _OPERATORS:  # `+=` on a scalar only rebinds it
    setattr(Traced, f"__i{_name}__", _scalar_operator(f"__{_name}__"))


for _name in _OPERATORS:
    setattr(TracedArray, f"__i{_name}__", getattr(NDArrayOperatorsMixin, f"__i{_name}__"))


for _name, _function in {
    "__array_ufunc__": _ufunc,
    "__array_function__": lambda _, function, __, *given: array_function(function, *given),
    "__getattr__": _method,
}.items():
    setattr(Traced, _name, _function)
