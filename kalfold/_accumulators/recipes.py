"""Let functions and callable objects pickle under their public names, as filters do."""

from .backend import DESKTOP

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, TypeVar

    F = TypeVar("F", bound=Callable[..., Any])


def public(function: "F") -> "F":
    """Have a pickle name the function as `kalfold.name`, so that its module is free to move."""
    if DESKTOP:
        function.__module__ = "kalfold"
        # doctest passes over a function that claims another module, unless it is listed here.
        function.__globals__.setdefault("__test__", {})[function.__name__] = function.__doc__
    return function


class Built:
    """A callable that the compiler can look into. `_recipe` is the public call that rebuilds it."""

    _holds_arrays = True
    _recipe: "tuple[str, dict[str, Any]]"

    def __reduce__(self) -> "Any":
        from .pickling import reduce_filter

        return reduce_filter(self)

    def __repr__(self) -> str:
        name, arguments = self._recipe
        return "%s(%s)" % (name, ", ".join(["%s=%r" % item for item in arguments.items()]))
