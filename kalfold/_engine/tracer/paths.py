"""Branches on traced values: run a function once for each way through it, and select."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._arrays.desktop.tree import NUMBER_TYPES, Branch, assemble, flatten, is_holder, opened
from ..graph import Node, UntraceableError
from .recording import MOST_PATHS, Path, PlainPathError, current
from .ufuncs import where
from .value import Traced, TracedArray, lift, make

T = TypeVar("T")
_MOST_RUNS = 2000  # in one trace, where the paths of callers and callees can multiply
# These more likely come of what a traced value cannot do, than of what the function means.
_OUR_FAULTS = (UntraceableError, TypeError, AttributeError, NameError, RecursionError)


class _Arm(NamedTuple):
    condition: Node
    result: Any
    written: dict[int, tuple[TracedArray, tuple[Node, ...]]]


class _UnlikeError(Exception):
    """Two results differ in more than their numbers."""


def explore(run: Callable[[], T]) -> T:
    """What `run()` gives, whichever way its branches go. It may write to arrays, but no more.

    An arm that raises becomes a failed check, which leaves the raising to plain Python.
    """
    graph = current()
    outer, older, start = graph.path, graph.arrays, len(graph.writes)
    pending: list[tuple[bool, ...]] = [()]
    arms: list[_Arm] = []
    ways: list[Path] = []  # one for each arm
    errors: list[Exception] = []
    while pending:
        path = graph.path = Path(pending.pop(0), outer)
        had_text, result, error = graph.made_text, None, None
        try:
            result = run()
        except Exception as raised:
            if isinstance(raised, _OUR_FAULTS) or not path.choices:
                raise
            error, graph.made_text = raised, had_text  # the text was its message
        finally:
            graph.path = outer
        if not path.choices:
            return result  # type: ignore[return-value]

        made = tuple(path.choices.values())
        has_ended = isinstance(error, IndexError) and list(path.choices)[-1] is path.guess
        pending += [(*made[:i], False) for i in range(len(path.forced), len(made) - has_ended)]
        written = _undone(start, older)
        if error is None:
            conditions = [graph.holds(*choice) for choice in path.choices.items()]
            arms.append(_Arm(reduce(graph.both, conditions), result, written))
            ways.append(path)
            graph.limit_loops(ways)
        else:
            errors.append(error)
        graph.runs += 1
        if graph.runs > _MOST_RUNS:
            graph.refuse("its branches, and those of what it calls, are too many")
        if len(arms) + len(errors) + len(pending) > MOST_PATHS:
            graph.too_many(path, list(path.choices)[-1])
    if not arms:
        raise errors[0]
    if errors:
        sound = reduce(partial(graph.apply, "logical_or"), [arm.condition for arm in arms])
        error = errors[0]
        is_left = isinstance(error, PlainPathError)
        graph.require(sound, str(error) if is_left else f"it raises {type(error).__name__}")
    _write_all(arms)
    return _selected([(arm.condition, arm.result) for arm in arms], older)  # type: ignore[no-any-return]


def unless(condition: Any, kept: T, run: Callable[[], T]) -> T:
    """`kept if condition else run()`. If those differ in kind, plain code takes the first case."""
    if not isinstance(condition, Traced):
        return kept if condition else run()
    if current().hints.opaque and not condition.is_constant:  # no choice can skip a call to Python
        (~condition)._required("a half is skipped")
        return run()
    results: list[T] = []

    def arm() -> T:
        if ~condition:  # this arm is traced first
            results.append(run())
            return results[-1]
        kinds = {flatten(each, other=lambda traced: traced)[0] for each in (kept, *results)}
        if len(kinds) > 1 or not (results or condition.is_constant):
            raise ValueError("its branches give results of different kinds")
        return kept

    return explore(arm)


def _undone(start: int, older: int) -> dict[int, tuple[TracedArray, tuple[Node, ...]]]:
    """Put back what an arm wrote to the arrays that it found, and return what it left in them."""
    writes = current().writes
    written: dict[int, tuple[TracedArray, tuple[Node, ...]]] = {}
    while len(writes) > start:
        array, before = writes.pop()
        if array.born <= older:
            written.setdefault(id(array), (array, array.parts))
            array._parts = before
    return written


def _write_all(arms: list[_Arm]) -> None:
    choose = partial(current().apply, "where")
    for arm in arms:
        for array, parts in arm.written.values():
            array.overwrite(
                [choose(arm.condition, *p) for p in zip(parts, array.parts, strict=True)]
            )


def choose(condition: object, yes: T, no: T) -> T:
    """`yes if condition else no`, with no new path if the two are numbers."""
    if not isinstance(condition, Traced) or condition.shape or condition.is_constant:
        return yes if condition else no
    flag = condition.astype(bool).parts[0]
    return _selected([(flag, yes), (flag, no)], current().arrays)


def _selected(arms: list[tuple[Node, T]], older: int) -> T:
    """The result of the first arm whose condition holds, or else of the last.

    Results that are alike become one. If several kinds remain, the caller goes on once with each.
    """
    kinds: list[tuple[Node, T]] = []
    for condition, result in reversed(arms):
        for i, (either, other) in enumerate(kinds):
            with suppress(_UnlikeError):
                merged = _merged(condition, result, other, older)
                kinds[i] = current().apply("logical_or", condition, either), merged
                break
        else:
            kinds.append((condition, result))
    return next((result for c, result in kinds[:0:-1] if current().decide(c)), kinds[0][1])


def _merged(
    condition: Node, a: object, b: object, older: int | None, in_object: bool = False
) -> Any:
    """`older` is None for a part of a result, which may share memory with another part."""
    kind, kinds = type(a), {type(a), type(b)}
    if a is b or (kind is type(b) and kind in (str, int, float) and repr(a) == repr(b)):
        return a
    if all(issubclass(k, (Traced, np.ndarray, np.number, np.bool_, *NUMBER_TYPES)) for k in kinds):
        # Python's own may be structure, such as a count, so they stay apart while they can.
        if (in_object and kinds & {int, bool}) or (kinds <= {int, bool} and current().path):
            raise _UnlikeError
        return _merged_numbers(condition, lift(a), lift(b), older)
    left, right = opened(a), opened(b)
    if (
        len(kinds) > 1
        or not left
        or not right
        or left[0] != right[0]
        or len(left[1]) != len(right[1])
    ):
        raise _UnlikeError
    in_object = in_object or is_holder(kind)
    pairs = zip(left[1], right[1], strict=True)
    children = [_merged(condition, *pair, None, in_object) for pair in pairs]
    return assemble(Branch(kind, left[0], ()), children)


def is_plain_real(value: Traced) -> bool:
    """Whether it is a double, or a Python int. One double can stand for either, as in max(x, 0)."""
    return not value.shape and (value.dtype == float or (value.weak and value.dtype.kind == "i"))


def _merged_numbers(condition: Node, a: Traced, b: Traced, older: int | None) -> Traced:
    mixed = is_plain_real(a) and is_plain_real(b)
    if a.shape != b.shape or not (mixed or a.spec == b.spec or a.dtype == b.dtype == bool):
        raise _UnlikeError
    chosen = a if a.parts == b.parts else where(make([condition], np.dtype(bool)), a, b)
    unsure = a.unsure or b.unsure or a.spec != b.spec
    result = make(chosen.parts, np.result_type(a.dtype, b.dtype), a.weak and b.weak, unsure)
    for side in a, b:
        if isinstance(side, TracedArray) and (older is None or side.owner.is_shared(older)):
            side.maybe_viewed_by(result)
    return result
