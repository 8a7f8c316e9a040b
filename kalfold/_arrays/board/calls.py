"""How values and users' functions meet a board's compiled code, which knows only flat numbers.

Compiled code may give up part-way, and the step is then taken again. What users' functions
returned meanwhile is handed over, so that each is called just as often as in a plain step.
"""

from array import array

from ..basics import NAN, const
from .matrix import Matrix

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any, TypeAlias

    # A Matrix's shape, a list of layouts, None, or one of the constants below.
    Layout: TypeAlias = Any
    # A function and the numbers that it was given, then its result's layout and numbers.
    Call: TypeAlias = tuple[Callable[..., object], list[float], Layout, Any]

NUMBER, GAP, OTHER, RAISED = range(4)
pending: "list[Call]" = []  # made by an attempt that was given up, and not yet asked for again


def flatten(value: "Any", numbers: "list[Any]") -> "Layout":
    """Add the value's real numbers to the list, and give its layout. TypeError if it holds more."""
    kind = type(value)
    if kind is Matrix:
        data = value.data
        if type(data) is array or (len(data) == 1 and type(data[0]) is float):
            numbers.extend(data)
            return value.shape
    elif kind is list or kind is tuple or kind is array:
        layout = []
        for item in value:
            if type(item) is float and item == item:
                numbers.append(item)
                layout.append(NUMBER)
            else:
                layout.append(flatten(item, numbers))
        return layout
    elif kind is float or kind is int:
        if value != value:
            return GAP
        numbers.append(float(value))
        return NUMBER
    elif value is None:
        return None
    elif hasattr(value, "tolist"):
        return flatten(value.tolist(), numbers)
    raise TypeError


def unflatten(layout: "Layout", numbers: "Iterator[Any]") -> "Any":
    if type(layout) is list:
        return [unflatten(item, numbers) for item in layout]
    if type(layout) is tuple:
        size = layout[0] * (layout + (1,))[1]
        return Matrix([next(numbers) for _ in range(size)], layout)
    return None if layout is None else NAN if layout == GAP else next(numbers)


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
    except TypeError:
        return function, given, OTHER, result


def call_into(slots: "list[Any]", site: "Any", made: "list[Call]") -> bool:
    """Compiled code's call, from slots to slots. True if the result is not laid out as it was."""
    function, start, stop, places, layout = site
    made.append(found := call(function, slots[start:stop], places))
    if found[2] != layout:
        return True
    slots[stop : stop + len(found[3])] = found[3]
    return False


def result_of(found: "Call") -> object:
    _, _, layout, numbers = found
    if layout == RAISED:
        raise numbers
    return numbers if layout == OTHER else unflatten(layout, iter(numbers))
