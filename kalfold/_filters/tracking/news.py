"""An innovation as plain arrays, which compiled code can return, and back."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..._arrays import NAN, Array
from ...core.innovation import score
from ...core.noise import Innovation


class News(NamedTuple):
    expected: Array
    v: Array
    D: Array
    nis: Array
    rank: Array
    log_density: Array
    trials: Array | None = None


def news_of(innovation: Innovation, is_complex: bool) -> News:
    v: Callable[[], Array] = innovation.v
    parts = innovation.expected(), v(), innovation.D(), *innovation.weigh()[:2]
    return News(*parts, score(innovation, is_complex), innovation.trials)


class Retold(Innovation):
    """The innovation that the news tell of."""

    def __init__(self, news: News) -> None:
        self.expected, self.v, self.D = lambda: news.expected, lambda: news.v, lambda: news.D
        self.size, self.weigh = (
            news.expected.shape[-1],
            lambda: (news.nis, news.rank, news.nis * NAN),
        )
        self.density, self.trials = lambda: news.log_density, news.trials
