"""An innovation as plain arrays, which compiled code can return, and back."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..._arrays import Array
from ...core.noise import Innovation


class News(NamedTuple):
    expected: Array
    v: Array
    D: Array
    nis: Array
    rank: Array
    log_det: Array


def news_of(innovation: Innovation) -> News:
    return News(innovation.expected(), innovation.v(), innovation.D(), *innovation.weigh())


class Retold(Innovation):
    """The innovation that `news()` tells of."""

    def __init__(self, news: Callable[[], News]) -> None:
        self.expected, self.v, self.D = lambda: news().expected, lambda: news().v, lambda: news().D
        self.weigh = lambda: news()[3:]

    @property
    def size(self) -> int:  # type: ignore[override]
        return int(self.expected().shape[-1])
