"""Find a packet's reading, and bring it to a form that one program can take."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeGuard

import numpy as np

from ..._arrays import Shape
from ..._arrays.desktop.input import numbers
from ..._arrays.desktop.matching import kept_names
from ..._arrays.desktop.names import named, names_of
from ..._arrays.desktop.tree import (
    NUMBER_TYPES,
    Branch,
    Leaf,
    Loose,
    Spec,
    flatten,
    leaves_of,
    tips,
    with_tips,
)
from ..._arrays.errors import KalmanError
from ..._engine import UntraceableError, is_own, rehearsed
from ...core.state import State
from .driven import Driven

# How often to take a packet's last field, to come to its reading. None is for never.
Depth = int | None
_MOST_LISTED = 16  # entries; beyond this, numpy reads a list sooner than a program tests each
_DOUBLES, _LISTS = (np.dtype(float), np.dtype(complex)), (list, tuple)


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


def reading_shape(step: object, state: object, packet: object) -> Shape | None:
    """The shape in which one program takes all its readings, if their type has no bearing."""
    try:
        if not is_filter(step) or (shape := step._reading_shape(packet)) is None:
            return None
        if isinstance(state, State):
            state = (state._vector(),)
    except KalmanError:  # which the step will raise
        return None
    x = state[0] if type(state) is tuple and state else None
    return shape if isinstance(x, (np.ndarray, np.generic)) and x.dtype in _DOUBLES else None


def regular(step: Driven, packet: object, shape: Shape, reads: bool) -> object:
    """The packet with z as doubles, and NaN at its gaps; or with None, unless the step `reads`.

    A z that has names, or that the step would refuse, is left as it is.
    """
    try:
        z: Any = step._reading(packet)
        if type(z) is np.ndarray:
            is_plain = z.dtype.char in "fdbBhHiIlLqQ"
        else:
            is_plain = _DoubleEntry.takes.issuperset(map(type, z if type(z) in _LISTS else [z]))
        if not is_plain:
            return packet
        tidy: Any = np.asarray(z, float)
    except (KalmanError, OverflowError):
        return packet
    if tidy.shape != shape:
        is_gap = not tidy.shape and tidy != tidy
        if not (is_gap or (tidy.shape, shape) == ((1,), ())):
            return packet
        tidy = np.full(shape, np.nan) if is_gap else tidy.item()
    elif not shape:  # a number of any type is a loose entry
        tidy = tidy.item() if type(z) is np.ndarray else z
    elif type(z) is np.ndarray and z.dtype == float:
        tidy = z
    # A model in the packet may have one program for all sizes, which rounds in its own way.
    if shape and reads and z is packet and takes_lists(step, z):
        tidy = z if type(z) is list else tidy.tolist()
    tidy = tidy if reads else None
    return packet if tidy is z or names_of(z) else step._with_reading(packet, tidy)


def takes_lists(step: object, z: object = None) -> bool:
    """Whether its first reading was a short list. The program then takes those as they come."""
    return bool(vars(step).setdefault("_takes_lists", type(z) is list and len(z) <= _MOST_LISTED))


def with_loose_reading(given: Spec, shape: Shape) -> Spec:
    """For a reading that is one number or a list, whose entries may be of any type, or None."""
    leaf = Leaf(_DoubleEntry, (), NUMBER_TYPES[float])

    def loose(z: Spec) -> Spec:
        return with_tips(z, lambda tip: leaf if kind_of(tip) in _DoubleEntry.takes else tip)

    return _in_fields(given, _nesting(given) - len(shape), loose, False)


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
