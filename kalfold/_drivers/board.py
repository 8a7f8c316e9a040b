"""The drivers that a desktop compiles, as the plain loops that they stand for.

They take `engine` and `progress`, so that a desk script runs, and have no use for either.
"""

from collections import namedtuple

from .._arrays import const, xp
from .._filters.filter import Filter, require_filter
from ..core.forms import finalize
from .lazy import estimates, running
from .packets import rows

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import Any

    from .._engine import Accumulator

Update = namedtuple("Update", ("state", "innovation", "nis", "log_likelihood", "rejected"))


def fold(
    step: "Accumulator[object]",
    packets: "Iterable[object]",
    prior: object,
    *,
    engine: object = None,
    progress: bool = False,
) -> object:
    state = prior
    for state in estimates(step, packets, prior):  # noqa: B007 - the last is wanted
        pass
    return state


def updates(
    step: object, packets: "Iterable[object]", prior: object, *, engine: object = None
) -> "Iterator[Update]":
    return _updates(require_filter(step, "updates"), rows(packets), prior)


def log_likelihood(
    step: object,
    packets: "Iterable[object]",
    prior: object,
    *,
    engine: object = None,
    progress: bool = False,
) -> float:
    total = lost = 0.0
    for update in _updates(require_filter(step, "log_likelihood"), rows(packets), prior):
        # Kahan's sum, or in single precision a long run's terms would be rounded away.
        term = update.log_likelihood + lost
        before, total = total, total + term
        lost = term - (total - before) if xp.finite(total) else 0.0
    return total


def _updates(step: Filter, packets: "Iterable[object]", prior: object) -> "Iterator[Update]":
    from ..core.innovation import score  # which `fold` does without

    news: Any = ()

    def advance(state: object, packet: object) -> object:
        nonlocal news
        taken = step._advance(step._state_from(state), packet)
        found, is_complex = taken.innovation, xp.is_complex(taken.state._vector())
        density = 0.0 if taken.rejected else score(found, is_complex)
        news = found.v(), float(found.distance()[0]), float(density), bool(taken.rejected)
        return finalize(taken.state)

    return (Update(state, *news) for state in running(advance, packets, prior))
