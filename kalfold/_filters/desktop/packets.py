"""Find a packet's reading, and bring it to a form that one program can take."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeGuard

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.input import numbers
from ..._arrays.desktop.matching import kept_names
from ..._arrays.desktop.names import named, names_of
from ..._arrays.desktop.ownership import is_own
from ..._arrays.desktop.tree import (
    IGNORED,
    NUMBER_TYPES,
    Branch,
    Leaf,
    Loose,
    Spec,
    as_padded,
    as_reading,
    flatten,
    is_root,
    leaves_of,
    opened,
    tips,
    with_tips,
)
from ..._arrays.errors import KalmanError
from ..._engine import UntraceableError, rehearsed
from ...core.state import State
from .driven import Driven

# How often to take a packet's last field, to come to its reading. None is for never.
Depth = int | None
_FEWEST_ROWS = 32  # of a padded reading, which take hardly longer than one


def is_filter(step: object) -> TypeGuard[Driven]:
    return isinstance(step, Driven) and step._has_innovation


def takes_numbers(step: object) -> bool:
    """Whether every field of its packets is numbers, as for all of kalfold's other accumulators."""
    return step._is_numeric if isinstance(step, Driven) else is_own(step) or is_own(type(step))


def heeds_names(step: object) -> bool:
    """Whether the names in a packet may matter to it."""
    return not takes_numbers(step) or bool(kept_names(step) or kept_names(step, "inputs"))


def reading_depth(step: object, packet: object) -> Depth:
    """Where the step's reading lies, unless it may be the user's own.

    This is a rehearsal, so the user's `build` cannot tell that it took place.
    """
    if not is_filter(step):
        return 0 if takes_numbers(step) else None
    blank = rehearsed(_blank, step, _mended(packet, lambda _: None))
    return None if blank is None else _nesting(blank)


def _blank(step: Driven, packet: object) -> object:
    try:
        return step._with_reading(packet)
    except KalmanError as error:  # which must count, though it be in one arm of a branch
        raise UntraceableError(str(error)) from None


def _nesting(spec: Spec) -> int:
    """How often a last field can be taken."""
    if isinstance(spec, Branch) and spec.names is None and spec.children:
        return 1 + _nesting(spec.children[-1])
    return 0


def _mended(field: object, mend: Callable[[object], object]) -> object:
    """The field, with what the engine cannot look into mended."""
    if isinstance(field, (tuple, list)) and type(field) in (tuple, list):
        return type(field)([_mended(part, mend) for part in field])
    try:
        flatten(field)
    except UntraceableError:
        return mend(field)
    return field


def _as_numbers(field: object) -> object:
    """A masked array, a pandas row or its like as a plain array, where that is possible."""
    try:
        array = numbers(field, "the packet")
    except KalmanError:
        return field
    return named(array, names_of(field)) if array.ndim else array.item()


def tidied(packet: object, depth: Depth) -> object:
    if depth and isinstance(packet, (tuple, list)) and packet:
        return (*packet[:-1], tidied(packet[-1], depth - 1))
    return _mended(packet, _as_numbers) if depth == 0 else packet


class _Entry(Loose):
    """One of a reading's entries, of a type that has no say in the filter's precision."""

    takes = Loose.takes | {np.dtype(code).type for code in "bBhHiIlLqQf"}


class _DoubleEntry(Loose):
    """The same, beside a state that is double already."""

    takes = _Entry.takes | {np.float64}


def hides_packets(part: object) -> bool:
    """Whether no function of the user's can see how a filter's readings are written."""
    if isinstance(part, Driven) and part._is_numeric:
        return True
    if (inside := opened(part)) is None:
        return not (callable(part) and is_root(part))
    return all(map(hides_packets, inside[1]))


def with_any_reading(step: object, state: object, packet: Any, given: Spec, reads: bool) -> Spec:
    """The packet's spec, with one leaf for every way to write its reading or a gap, if one will do.

    Unless the step `reads`, anything may come there.
    """
    blank = rehearsed(_hidden_blank, step, packet) if is_filter(step) else None
    if blank is None or (depth := _nesting(blank)) > _nesting(given):
        return given
    if not reads:
        return _in_fields(given, depth, lambda _: IGNORED, False)
    z = reduce(lambda fields, _: fields[-1], range(depth), packet)
    shape = (len(z),) if type(z) in (list, tuple) else getattr(z, "shape", ())
    dtype = _precision(state)
    if not takes_numbers(step) and type(room := rehearsed(_room, step, packet)) is Leaf:
        leaf = Leaf(np.ndarray, room.shape, dtype, True, True)
        is_taken = dtype.char == "d" and as_padded(z, leaf.shape, dtype) is not None
        return _in_fields(given, depth, lambda _: leaf, False) if is_taken else given
    if z is None or (not shape and isinstance(z, float | np.inexact | np.ndarray) and z != z):
        gap = rehearsed(_gap, step, state, packet)
        shape = gap.shape if isinstance(gap, Leaf) else (0,)
    if shape in ((), (1,)) and dtype.char == "d":
        leaf = Leaf(float, (), dtype, True)
    elif len(shape) == 1 and max(shape) > 1 and dtype.char in "dDf":
        leaf = Leaf(np.ndarray, shape, dtype, True)
    else:
        return given
    is_exact = type(z) is np.ndarray and z.dtype == dtype
    is_taken = is_exact or as_reading(z, leaf.shape, dtype) is not None
    return _in_fields(given, depth, lambda _: leaf, False) if is_taken else given


def _hidden_blank(step: Driven, packet: object) -> object:
    try:
        if hides_packets(step._select(packet)[0]):
            return step._with_reading(packet)
    except KalmanError:
        pass
    raise UntraceableError("a function of the user's may see the packet")  # in any arm of a branch


def _room(step: Any, packet: object) -> Array | None:
    """An array with room for the rows of z and their like, if padding costs the filter little."""
    step, packet = step._select(packet)
    if not step._is_padded or step.step is not (model := step._innermost()) or model._carries:
        return None
    if not hides_packets(getattr(model, "residual", None)):  # which must not meet the padding
        return None
    shape = np.shape(numbers(step._reading(packet), "z"))
    if (row := shape[1:] or model._reading_shape(packet)) is None:
        return None
    count = 1 << (2 * max(shape[:1], default=0)).bit_length()
    return np.zeros((max(_FEWEST_ROWS, count), *(row or [1])))


def _gap(step: Driven, state: object, packet: object) -> Array:
    """An array of the reading's shape."""
    step, packet = step._select(packet)
    if (shape := step._reading_shape(packet)) is None:
        shape = (step._advance(step._state_from(state), packet).innovation.size,)
    return np.zeros(shape)


def mean_of(state: object) -> object:
    x = state._vector() if isinstance(state, State) else state
    return x[0] if type(x) is tuple and x else x


def _precision(state: object) -> np.dtype:
    """That of x, whose type a reading then has no say in; or else an integer's."""
    x = mean_of(state)
    return np.dtype(x.dtype if isinstance(x, np.ndarray | np.generic) else int)


def _loosened(field: Spec, entry: type[Loose]) -> Spec:
    """Nested lists of numbers with loose entries, if those differ in type."""
    kinds = set(map(kind_of, tips(field)))
    is_mixed = kinds <= entry.takes and (len(kinds) > 1 or type(None) in kinds)
    leaf = Leaf(entry, (), NUMBER_TYPES[float])
    return with_tips(field, lambda _: leaf) if is_mixed and _nesting(field) else field


def _in_fields(packet: Spec, depth: int, change: Callable[[Spec], Spec], every: bool) -> Spec:
    """The spec with its reading changed, or `every` field."""
    if not (depth and isinstance(packet, Branch) and packet.children):
        return change(packet)
    *fields, last = packet.children
    last = _in_fields(last, depth - 1, change, every)
    return packet._replace(children=(*(map(change, fields) if every else fields), last))


def kind_of(spec: Spec) -> type:
    if isinstance(spec, Leaf) and spec.kind is np.generic:
        return spec.dtype.type
    return spec.kind if isinstance(spec, (Leaf, Branch)) else type(spec.value)


def loose_spec(step: object, packet: object, given: Spec, carried: Spec) -> Spec:
    """Gaps and whole numbers fall anywhere in a list, and each mix must not compile anew."""
    is_single = any(leaf.dtype.char in "fF" for leaf in leaves_of(carried))
    loosen = partial(_loosened, entry=_Entry if is_single else _DoubleEntry)
    if all(_in_fields(given, k, loosen, True) == given for k in range(_nesting(given) + 1)):
        return given
    depth = reading_depth(step, packet)
    return given if depth is None else _in_fields(given, depth, loosen, takes_numbers(step))
