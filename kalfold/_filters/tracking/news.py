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
    v: Callable[[], Array] = innovation.v
    return News(innovation.expected(), v(), innovation.D(), *innovation.weigh())


class Retold(Innovation):
    """The innovation that the news tell of."""

    def __init__(self, news: News) -> None:
        self.expected, self.v, self.D = lambda: news.expected, lambda: news.v, lambda: news.D
        self.size, self.weigh = news.expected.shape[-1], lambda: news[3:]
