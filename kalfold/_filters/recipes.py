"""Let functions and callable objects pickle under their public names, as filters do."""

from . import DESKTOP

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, TypeVar

    F = TypeVar("F", bound=Callable[..., Any])

if DESKTOP:
    from .._stored.format import reduce_filter


def public(function: "F") -> "F":
    """Have a pickle name the function as `kalfold.name`, so that its module is free to move."""
    if DESKTOP:
        function.__module__ = "kalfold"
        # doctest passes over a function that claims another module, unless it is listed here.
        function.__globals__.setdefault("__test__", {})[function.__name__] = function.__doc__
    return function


def shown(built: "Any") -> str:
    """The public call that rebuilds a filter or a `Built`, as text."""
    name, arguments = built._recipe
    given = ["%s=%r" % item for item in arguments.items() if item[1] is not None]
    return "%s(%s)" % (name, ", ".join(given))


class Built:
    """A callable that the compiler can look into. `_recipe` is the public call that rebuilds it."""

    _holds_arrays = True
    _recipe: "tuple[str, dict[str, Any]]"
    __repr__ = shown

    if DESKTOP:
        __reduce__ = reduce_filter
