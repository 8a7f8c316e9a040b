"""How values and users' functions meet a board's compiled code, which knows only flat numbers.

Compiled code may give up part-way, and the step is then taken again. What users' functions
returned meanwhile is handed over, so that each is called just as often as in a plain step.
"""

from array import array
from builtins import float, len, list, type  # noqa: UP029 - as in `matrix`
from math import isfinite

from ..basics import NAN, const
from . import functions as xp
from .matrix import Matrix, entries, shape_of, size_of

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any, TypeAlias

    # A shape, a count of listed floats, a list of layouts, None, or one of the constants below.
    Layout: TypeAlias = Any
    # A function and the numbers that it was given, then its result's layout and numbers.
    Call: TypeAlias = tuple[Callable[..., object], list[float], Layout, Any]

GAP, OTHER, RAISED = -1, -2, -3
pending: "list[Call]" = []  # made by an attempt that was given up, and not yet asked for again


def is_traceable(state: "Any") -> bool:
    return bool(getattr(state, "_parts", ())) and not state._provisional


def parts_of(state: "Any") -> "list[Any]":
    return [getattr(state, part[0]) for part in state._parts]


def flatten(value: "Any", numbers: "list[Any]") -> "Layout":
    """Add the value's finite reals to the list, and give its layout. TypeError if it holds more."""
    kind = type(value)
    if kind is list or kind is tuple or kind is array:
        for item in value:
            if type(item) is not float or not isfinite(item):
                return _layouts(value, numbers)
        numbers += value
        return len(value)
    if kind is Matrix:
        data = list(value.data)
        if flatten(data, numbers) == len(data):
            return value.shape
    elif kind is float or kind is int:
        if isfinite(value):
            numbers.append(float(value))
            return ()
        if value != value:
            return GAP
    elif value is None:
        return None
    elif hasattr(value, "tolist"):
        return flatten(value.tolist(), numbers)
    raise TypeError


def _layouts(items: "Any", numbers: "list[Any]") -> "Layout":
    layouts = []
    for item in items:
        layouts.append(flatten(item, numbers))
    return len(layouts) if layouts.count(()) == len(layouts) else layouts


def unflatten(layout: "Layout", numbers: "Iterator[Any]") -> "Any":
    if layout is None or layout == GAP:
        return layout and NAN
    if type(layout) is not tuple:
        return [
            unflatten(item, numbers) for item in ([()] * layout if type(layout) is int else layout)
        ]
    if not layout:
        return next(numbers)
    return Matrix([next(numbers) for _ in range(size_of(layout))], layout)


def placed(values: "Any") -> "tuple[list[Any], list[Any]]":
    """The entries of numbers and matrices in one list, and their places for `arrays`."""
    flat: list[Any] = []
    places = []
    for value in values:
        places.append((len(flat), len(flat) + len(entries(value)), shape_of(value)))
        flat += entries(value)
    return flat, places


def arrays(numbers: "list[Any]", places: "list[Any]") -> "list[Any]":
    """The numbers and matrices that lie at each `start, stop, shape`."""
    found = []
    for start, stop, shape in places:
        found.append(Matrix(numbers[start:stop], shape) if shape else numbers[start])
    return found


def call(function: "Callable[..., object]", given: "list[Any]", places: "list[Any]") -> "Call":
    if pending and pending[0][0] is function and pending[0][1] == given:
        return pending.pop(0)
    try:
        result = function(*arrays(given, places))
    except Exception as error:
        return function, given, RAISED, error
    numbers: list[float] = []
    try:
        return function, given, flatten(result, numbers), numbers
    except (TypeError, OverflowError):
        return function, given, OTHER, result


def call_into(slots: "list[Any]", site: "Any", made: "list[Call]") -> bool:
    """Compiled code's call, from slots to slots. True if the result is not laid out as it was."""
    function, start, stop, places, layout = site
    made.append(found := call(function, slots[start:stop], places))
    if found[2] != layout:
        return True
    slots[stop : stop + len(found[3])] = found[3]
    return False


def watched(function: "Callable[..., object]") -> "Callable[..., object]":
    """A user's function, which is not called again for what is pending."""

    def again(*arguments: object) -> object:
        _, _, layout, numbers = call(function, *placed(arguments))
        if layout == RAISED:
            raise numbers
        return numbers if layout == OTHER else unflatten(layout, iter(numbers))

    return again if pending else function


xp.watched = watched
