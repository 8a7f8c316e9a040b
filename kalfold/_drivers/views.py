"""What a driver wants of one step: `view(step, options, state, packet) -> (state, record)`.

A view is traced together with the step, so a compiled loop computes only what the view returns.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arrays import xp
from .._arrays.errors import KalmanError
from .._filters import replay
from .._filters.base import Filter, Step
from ..core.innovation import log_density
from ..core.state import State

OF_STATE = ("x", "P", "variance")
FIELDS = (*OF_STATE, "predicted_x", "predicted_P", "expected", "innovations", "D", "nis")
FIELDS += ("log_likelihoods", "rejected")  # type: ignore[assignment]
USUAL = ("x", "P", "innovations", "D", "nis", "log_likelihoods", "rejected")
# D has the square of the sensors' count in entries, so it is not kept unasked beyond this.
MOST_SENSORS = 32


def chosen(keep: Any, known: tuple[str, ...]) -> tuple[str, ...]:
    """The names in `keep`, checked."""
    names = (keep,) if isinstance(keep, str) else tuple(keep)
    if not names or not set(names) <= set(known):
        raise KalmanError(f"keep is {keep!r}, but must name some of {', '.join(known)}")
    return tuple(name for name in known if name in names)


def describe(state: Any, names: tuple[str, ...], prefix: str = "") -> dict[str, Any]:
    """The named parts of a state, as (n,) and (n, n) whatever shape the user gave x."""
    record = {}
    if prefix + "x" in names:
        record[prefix + "x"] = xp.reshape(state.x, (-1,))
    if prefix + "P" in names:
        P = state.P
        if not hasattr(P, "reshape"):
            raise KalmanError(f'this filter never forms P: keep "variance" in place of {prefix}P')
        record[prefix + "P"] = P if P.shape else P.reshape(1, 1)
    if prefix + "variance" in names:
        record["variance"] = state.variance
    return record


def report(step: Step, names: tuple[str, ...] | None) -> dict[str, Any]:
    """The named by-products of a step; the usual ones, if `names` is None."""
    innovation = step.innovation
    if names is None and not step.state._parts:
        names = ("x", "variance")
    elif names is None:
        names = tuple(name for name in USUAL if name != "D" or innovation.size <= MOST_SENSORS)
    record = describe(step.state, names) | describe(step.predicted, names, "predicted_")
    for name, compute in (
        ("expected", innovation.expected),
        ("innovations", innovation.v),
        ("D", innovation.D),
    ):
        if name in names:
            record[name] = compute()
    if "log_likelihoods" in names:
        nis, rank, log_det = innovation.weigh()
        density = log_density(nis, rank, log_det, xp.is_complex(step.state.x))
        if step.rejected is not None:
            density = xp.reshape(np.where(step.rejected, 0, density), ())
        record["log_likelihoods"] = density
    if "nis" in names:
        record["nis"] = nis if "log_likelihoods" in names else innovation.distance()[0]
    if "rejected" in names and step.rejected is not None:
        record["rejected"] = step.rejected
    return record


def last(step: Any, _: object, state: Any, packet: Any) -> tuple[Any, None]:
    return step._advance(state, packet).state if isinstance(step, Filter) else step(
        state, packet
    ), None


def fields(step: Filter, names: tuple[str, ...] | None, state: Any, packet: Any) -> tuple[Any, Any]:
    result = step._advance(state, packet)
    return result.state, report(result, names)


def likelihood(step: Filter, _: object, state: Any, packet: Any) -> tuple[Any, Any]:
    state, record = fields(step, ("log_likelihoods",), state, packet)
    return state, record["log_likelihoods"]


def own_states(step: Any, names: tuple[str, ...], state: Any, packet: Any) -> tuple[Any, Any]:
    """For a user's step: the state itself, or its named parts if it is one of kalfold's."""
    state = step(state, packet)
    return state, describe(state, names) if isinstance(state, State) else (state,)


def linked(step: Filter, _: object, state: Any, packet: Any) -> tuple[Any, Any]:
    """The smoother's forward pass."""
    taken = step._advance(state, packet)
    return taken.state, step._link(taken)


def rewound(step: Filter, names: tuple[str, ...], later: Any, link: Any) -> tuple[Any, Any]:
    """The smoother's backward pass, whose packets are the forward one's links."""
    return replay.rewound(step, link, later), describe(later, names)


# What is kept of a step is up to the outermost filter, so that one must not be looked through.
linked.whole = rewound.whole = True  # type: ignore[attr-defined]


def started(step: Filter, _: object, prior: Any, packet: Any) -> Any:
    return step._start(prior)
