"""The lazy driver that gives each packet's innovation and verdict beside its state."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, Generic, NamedTuple

import numpy as np

from .._arrays import Array
from .._engine import QUICK_START, Accumulator, Engine
from .._filters.desktop.runners import Stream
from .._filters.filter import require_filter
from .._stored.format import Reduced, stored
from ..core.forms import finalize
from ..core.state import State
from . import views
from .engines import engines_for
from .lazy import running
from .packets import rows
from .running.run import start
from .sources import checked_labels

if TYPE_CHECKING:
    from .._filters.filter import S
else:
    from typing import TypeVar

    S = TypeVar("S")

_NEWS = ("innovations", "nis", "log_likelihoods", "rejected")


class _Fields(NamedTuple):  # which cannot be generic itself before Python 3.11
    state: Any
    innovation: Array
    nis: float
    log_likelihood: float
    rejected: bool


class Update(_Fields, Generic[S]):
    """One packet's news: the new `state`, the `innovation` (b,), and the rest as in a `Track`.

    Under `batched`, each has a first axis for the tracks.

    >>> from kalfold import kalman_static
    >>> next(updates(kalman_static(1), [(1, 2)], (0, 1))).innovation
    array([2.])
    """

    __slots__ = ()
    state: S

    def __reduce__(self) -> Reduced:
        return stored("Update", self._asdict())


def updates(
    step: Accumulator[S], packets: Iterable[object], prior: object, *, engine: Engine | None = None
) -> Iterator[Update[S]]:
    """`estimates` with each packet's innovation and verdict: one `Update` for each, lazily.

    >>> from kalfold import kalman_static
    >>> [update.nis for update in updates(kalman_static(1), [(1, 2), (1, 1)], (0, 1))]
    [2.0, 0.0]
    """
    inner = require_filter(step, "updates")
    checked_labels(inner, packets, prior)
    runner = Stream(views.news, inner, _NEWS, engines_for(engine, QUICK_START))
    news: dict[str, Array] = {}

    def advance(state: State, packet: object) -> State:
        nonlocal news
        state, news = runner.step(state, packet)
        state = finalize(state)
        if not runner.is_late:
            runner.go_on(state, packet)
        return state

    def update(state: State) -> Update[S]:
        nis, density = news["nis"], news["log_likelihoods"]
        if np.ndim(nis):  # one for each of several tracks
            verdicts: tuple[Any, ...] = (
                nis,
                density,
                news.get("rejected", np.zeros(nis.shape, bool)),
            )
            return Update(state, news["innovations"], *verdicts)
        rejected = bool(news.get("rejected"))
        return Update(state, news["innovations"], float(nis), float(density), rejected)

    return (update(s) for s in running(advance, rows(packets), start(inner, prior)))
