"""Caches that take no lock, so a fork cannot inherit one. A race may build a value twice."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Generic, TypeVar

IS_PURE = False
T = TypeVar("T")


class Cache(Generic[T]):
    """Keeps the values used last, so that endless new accumulators take bounded memory."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._values: dict[Hashable, T] = {}  # the one used last comes last

    def __len__(self) -> int:
        return len(self._values)

    def items(self) -> list[tuple[Any, T]]:
        return list(self._values.copy().items())

    def discard(self, key: Hashable) -> None:
        self._values.pop(key, None)

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        value = self._values.pop(key, None)
        self._values[key] = value = build() if value is None else value
        while len(self._values) > self._capacity:
            with suppress(KeyError, RuntimeError, StopIteration):  # another thread was quicker
                del self._values[next(iter(self._values))]
        return value


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Before Python 3.12, the standard one has a lock that all instances share."""

        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))
