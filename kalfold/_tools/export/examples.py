"""Turn the prior and packet given to `export` into values that stand for every later one.

A file has one layout, so `(0, 1)` must not make it one of whole numbers, nor `True` a constant.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from ..._arrays import Array, checks
from ..._arrays.desktop.input import numbers
from ..._arrays.desktop.tree import Branch, Leaf, Spec, Static, assemble, flatten, unflatten
from ..._engine import Accumulator, Names, UntraceableError, untraceable
from ..._filters import statistics
from ..._filters.filter import Filter
from ..._filters.protocol.extras import extras_of
from ...core.state import State

# A step may widen one field of the state, and only the next step another that depends on it.
MOST_CONVERSIONS = 16
_SHARP = 32  # in a trial, A is up to this and Z down to its inverse
_WIDEST = {"b": bool, "i": np.int64, "u": np.int64, "f": float, "c": complex}


def with_flags(value: object) -> object:
    """The value with numpy's bools for Python's, which the compiler would take as structure."""
    if type(value) is dict:
        return {key: with_flags(item) for key, item in value.items()}
    if type(value) is list:
        return [with_flags(item) for item in value]
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(with_flags, value))
    return np.bool_(value) if type(value) is bool else value


def _widened(value: object, whole: type) -> object:
    """The value with numpy's widest types for its numbers, and `whole` for its whole ones."""
    spec, leaves = flatten(with_flags(value))
    types = _WIDEST | {"i": whole, "u": whole}
    arrays = [np.asarray(leaf, float if type(leaf) is int else None) for leaf in leaves]
    kinds = ["i" if type(leaf) is int else a.dtype.kind for leaf, a in zip(leaves, arrays)]
    return unflatten(spec, [a.astype(types[kind])[()] for a, kind in zip(arrays, kinds)])


def first_state(step: Accumulator[object], prior: Any, packet: Any) -> object:
    """The prior, in the form that the filter carries."""
    if isinstance(step, Filter):
        if not isinstance(prior, State):
            x, P = map(numbers, checks.pair(prior), "xP")
            prior = (x, P) if extras_of(prior) is None else prior._replace(x=x, P=P)
        elif prior._is_prediction:
            raise UntraceableError(
                "a file predicts before every reading, so give it the state after the first, "
                "`step(prior, packet)`, in place of at_first_reading"
            )
        # Widened first, so that a float32 prior is factored in double.
        step, packet = step._select(packet)
        state = step._start(_widened(prior, float))
        return step._laid_out(state, step._with_reading(packet))._given()
    if _is_statistic(step) and not np.any(prior if step is statistics.running_count else prior[0]):
        prior = step(prior, np.full(np.shape(packet), np.nan))  # a gap gives its zeros their shapes
    return _widened(prior, np.int64)


def _is_statistic(step: object) -> bool:
    running = [value for name, value in vars(statistics).items() if name.startswith("running_")]
    return isinstance(step, statistics.Window) or any(step is known for known in running)


def named_packet(step: object, packet: Any, whole: type, taken: str = "") -> tuple[object, Names]:
    """The packet, with `whole` for the user's own whole numbers, and a filter's names for it."""
    if reason := untraceable(step):
        raise UntraceableError(reason)
    if not isinstance(step, Filter) and not _is_statistic(step):
        return _widened(packet, whole), None
    step = step._innermost() if isinstance(step, Filter) else step
    if isinstance(step, Filter) and (handed := step._handed_on(packet)):
        inner, rest, build = handed
        if not callable(build):
            return named_packet(inner, rest, whole, taken)
        name = _unique(_parameter(build), taken)
        rest, names = named_packet(inner, rest, whole, f"{taken} {name}")
        return (_widened(packet[0], whole), rest), (name, names)

    blank = step._with_reading(packet) if isinstance(step, Filter) else None
    fields = tuple(packet) if isinstance(blank, tuple) else (packet,)
    labels = ("Z, " + getattr(step, "_layout", "u, z")).split(", ")[-len(fields) :]
    if fields[-1] is None or (fields[-2:-1] and labels[-2] == "A" and fields[-2] is None):
        raise UntraceableError("the example packet is a gap, so it does not show a reading's shape")
    arrays = tuple(
        None if field is None else _widened(numbers(field, label), float)
        for field, label in zip(fields, labels, strict=True)
    )
    names = tuple(_unique(label, taken) for label in labels)
    return (arrays, names) if isinstance(blank, tuple) else (arrays[0], names[0])


def trials(packet: object, names: Names) -> list[object]:
    """Packets of the example's shapes, with none of its values, on which to try a prior.

    A model that comes in the packet is unknown, so they span a range: sensors sharp or blunt, and
    `varying`'s u short or long.
    """
    return [
        _trial(packet, names, *sizes) for sizes in product((1, _SHARP), (1, 1 / _SHARP, _SHARP))
    ]


def _trial(packet: Any, names: Names, gain: float, u: float) -> object:
    if isinstance(names, tuple):
        return tuple(_trial(part, name, gain, u) for part, name in zip(packet, names))
    scales = {"A": gain, "Z": 1 / gain, "Xi": 1 / gain, "Phi": 1, "z": 1}
    name, (spec, leaves) = str(names).rstrip("_"), flatten(packet)

    def filled(leaf: Array) -> Array:
        if leaf.dtype.kind in "bi":  # 0 is an index into any table
            return np.zeros_like(leaf)[()]
        ones = np.ones_like(leaf)
        if leaf.ndim == 2:  # of full rank, and a covariance where one is wanted
            ones = np.triu(ones) if name == "Phi" else (ones + np.eye(*leaf.shape)) / 2
        return (ones * scales.get(name, u))[()]

    return unflatten(spec, [filled(leaf) for leaf in leaves])


def _parameter(build: Callable[..., object]) -> str:
    """What `build` calls its argument, if that is a short word."""
    try:
        name = next(iter(inspect.signature(build).parameters))
    except (ValueError, StopIteration):
        return "u"
    return name if re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,19}", name) else "u"


def _unique(name: str, taken: str) -> str:
    return _unique(name + "_", taken) if name in taken.split() else name


def alike(a: Spec, b: Spec) -> bool:
    """Whether two states differ at most in their precision."""
    if isinstance(a, Leaf) and isinstance(b, Leaf):
        return a.shape == b.shape and _WIDEST[a.dtype.kind] is _WIDEST[b.dtype.kind]
    if isinstance(a, Branch) and isinstance(b, Branch):
        same = (a.kind, a.names, len(a.children)) == (b.kind, b.names, len(b.children))
        return same and all(map(alike, a.children, b.children))
    return a == b


def conformed(value: object, spec: Spec) -> object:
    """The prior, or a part of it, in the types that a step returns. No shape is changed."""
    if isinstance(spec, Static):
        if Static(value) == spec:
            return value
    elif isinstance(spec, Leaf):
        if value is not None and not isinstance(value, (str, dict)):
            array, wanted = np.asarray(value), _WIDEST[spec.dtype.kind]
            if array.shape == spec.shape and np.array_equal(array, array.real.astype(wanted), True):
                return array.real.astype(wanted)[()]
            if array.shape == spec.shape and wanted is complex:
                return array.astype(wanted)[()]
    elif spec.names is None:
        if isinstance(value, (tuple, list, np.ndarray)) and len(value) == len(spec.children):
            return assemble(spec, map(conformed, value, spec.children))
    elif type(value) is spec.kind or (
        isinstance(value, State) and issubclass(spec.kind, type(value))
    ):
        fields: Any = value if spec.kind is dict else vars(value)
        if set(spec.names) <= set(fields):
            return assemble(spec, map(conformed, map(fields.get, spec.names), spec.children))
    raise UntraceableError(
        f"the prior has {value!r} where the step returns {_kind(spec)}. A file's state has one "
        "layout, so give a prior that is laid out like the later states"
    )


def _kind(spec: Spec) -> str:
    if isinstance(spec, Branch):
        return f"a {spec.kind.__name__} of {len(spec.children)} fields"
    return f"{spec.dtype} of shape {spec.shape}" if isinstance(spec, Leaf) else repr(spec.value)


def real_numbers(leaves: list[Array], single: bool) -> list[float]:
    """The numbers of a state, with the two parts of a complex one side by side."""
    parts = [np.ravel(leaf).view(float) if np.iscomplexobj(leaf) else leaf for leaf in leaves]
    flat = np.concatenate([np.ravel(part) for part in parts], dtype=float)
    largest = abs(flat[np.isfinite(flat)]).max(initial=0)
    if single and largest > float(np.finfo(np.float32).max):
        raise UntraceableError(f"the prior holds {largest:g}, which is too large for a float")
    return list(map(float, flat))
