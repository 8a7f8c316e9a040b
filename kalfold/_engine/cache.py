"""A bounded cache, so that building accumulators without end takes bounded memory."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Generic, TypeVar

T = TypeVar("T")


class Cache(Generic[T]):
    """Keeps the values used last.

    It takes no lock, so a fork cannot inherit one: racing threads at worst build a value twice.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._values: OrderedDict[Hashable, T] = OrderedDict()

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        value = self._values.pop(key, None)
        self._values[key] = value = build() if value is None else value
        while len(self._values) > self._capacity:
            with suppress(KeyError):
                self._values.popitem(last=False)
        return value
