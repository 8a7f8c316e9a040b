"""Look through the containers, and the stand-ins for them, that traced code passes around."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .recording import current


class Proxy:
    """Something that a traced function holds in place of a real object."""

    __slots__ = ()

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_kalfold"):
            current().refuse(f"it changes something outside itself: {name}")
        object.__setattr__(self, name, value)

    def _kalfold_is_immutable(self) -> bool:
        """Whether traced code is known to be unable to change it."""
        return False

    def _kalfold_unwrapped(self) -> object:
        """What to hand to numpy or kalfold: a list, say, or else itself."""
        return self


def mapped(function: Callable[[Any], object], value: Any) -> Any:
    """Nested tuples, lists, dicts and slices, with the function applied to all else in them."""
    kind = type(value)
    if kind is dict:
        return {key: mapped(function, item) for key, item in value.items()}
    if kind is slice:
        return slice(*mapped(function, (value.start, value.stop, value.step)))
    if kind is list:
        return [mapped(function, item) for item in value]
    if isinstance(value, tuple):
        return tuple.__new__(kind, [mapped(function, item) for item in value])
    return function(value)


def unwrapped(value: object) -> Any:
    return mapped(
        lambda item: item._kalfold_unwrapped() if isinstance(item, Proxy) else item, value
    )
