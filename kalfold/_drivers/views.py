"""What a driver wants of one step: `view(step, options, state, packet) -> (state, record)`.

A view is traced together with the step, so a compiled loop computes only what the view returns.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Literal, get_args

import numpy as np

from .._arrays import Array, xp
from .._arrays.desktop.symbolic import Symbolic
from .._arrays.desktop.tree import flatten, functions_of
from .._arrays.errors import KalmanError
from .._engine import UntraceableError
from .._filters.desktop import replay
from .._filters.desktop.driven import Link
from .._filters.filter import Filter, Step
from ..core.innovation import log_density
from ..core.state import State
from .results.fields import AXES, Record

_Smoothed = Literal["x", "P", "variance", "weights", "ess", "expected", "D"]
Field = Literal[
    _Smoothed,
    "predicted_x",
    "predicted_P",
    "innovations",
    "nis",
    "log_likelihoods",
    "rejected",
]
Keep = Field | Sequence[Field]
KeepSmoothed = _Smoothed | Sequence[_Smoothed]
Names = tuple[str, ...]

FIELDS: Names = tuple(AXES)
_ASKED = tuple(name for name in FIELDS if name != "trials")  # which comes with `expected`
SMOOTHED: Names = get_args(_Smoothed)
OF_STATE = ("x", "P", "variance", "weights", "ess")
_OF_NEWS = frozenset(("expected", "innovations", "D", "nis", "log_likelihoods"))
USUAL = ("x", "P", "weights", "innovations", "D", "nis", "log_likelihoods", "rejected")
AHEAD: tuple[Field, ...] = ("x", "P", "weights", "expected", "D")  # what a forecast keeps
# D has the square of the sensors' count in entries, so it is not kept unasked beyond this.
MOST_SENSORS = 32
_USUAL_BUT_D = tuple(name for name in USUAL if name != "D")
_OF_ANY_STATE, _ARRAYS = OF_STATE[:3], (np.ndarray, np.generic, Symbolic)


def chosen(keep: str | Iterable[str], known: Names) -> Names:
    """The names in `keep`, checked."""
    names = set(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else {keep}
    if not names or not names <= set(known):
        raise KalmanError(f"keep is {keep!r}, but must name some of {', '.join(known)}")
    return tuple(name for name in known if name in names)


def kept(step: Filter, keep: str | Iterable[str] | None) -> Names | None:
    """The fields to record, checked. None leaves it to each step."""
    known = _ASKED if step._has_innovation else OF_STATE
    return step._keeps if keep is None else chosen(keep, known)


def usual(sensors: int) -> Names:
    return USUAL if sensors <= MOST_SENSORS else _USUAL_BUT_D


def usually_kept(step: Filter | None) -> Keep:
    """Of many series: x and P; or x and the variance, of a filter that never forms P."""
    return "x", "P" if "P" in ((step and step._keeps) or OF_STATE) else "variance", "weights"


def describe(state: State, names: Names, prefix: str = "") -> Record:
    """The named parts of a state: x (n,) and P (n, n), whatever shape the user gave x."""
    record = {}
    for name in OF_STATE:
        if prefix + name in names and (name in _OF_ANY_STATE or name in state._shown):
            part = getattr(state, name)
            if name == "P" and not isinstance(part, _ARRAYS) and name not in state._shown:
                raise KalmanError('this filter never forms P: keep "variance" in its place')
            if name not in state._shown and getattr(part, "ndim", 0) != AXES[name]:
                part = xp.reshape(part, (1, 1) if name == "P" else (-1,))
            record[prefix + name] = part
    return record


def report(step: Step, names: Names | None) -> Record:
    """The named by-products of a step; the usual ones, if `names` is None."""
    if names is None and step.by and "cloud" in step.by._carries:  # which a packet has selected
        names = step.by._keeps
    if names is None or names == AHEAD:  # those that it has, and that are not too large
        if not isinstance(step.state.P, _ARRAYS):
            names = "x", "variance", "expected" if names else "rejected"
        elif not step.innovation.is_known:
            names = OF_STATE[:2]
        elif names is None:
            names = usual(step.innovation.size)
    record = describe(step.state, names)
    if "predicted_x" in names or "predicted_P" in names:
        record |= describe(step.predicted, names, "predicted_")
    if "rejected" in names and step.rejected is not None:
        record["rejected"] = step.rejected
    if _OF_NEWS.isdisjoint(names):  # which a user's filter then never works out
        return record
    news = step.innovation
    for name, compute in ("expected", news.expected), ("innovations", news.v), ("D", news.D):
        if name in names:
            record[name] = compute()
    if "expected" in names and news.trials is not None:
        record["trials"] = news.trials
    if "log_likelihoods" in names:
        if news.density is None:
            nis, rank, log_det = news.weigh()
            density = log_density(nis, rank, log_det, xp.is_complex(step.state._vector()))
        else:
            density = news.density()
        if step.rejected is not None:
            density = xp.reshape(np.where(step.rejected, 0, density), xp.shape(density))
        record["log_likelihoods"] = density + step.revision() if step.revision else density
    if "nis" in names:
        record["nis"] = (
            nis if "log_likelihoods" in names and not news.density else news.distance()[0]
        )
    return record


def empty(state: object, names: Names | None, step: Filter | None = None) -> Record:
    """The fields of a run over no packets.

    A gap shows their shapes, if the filter takes one and calls nothing of the user's. Otherwise
    the number of sensors cannot be known.
    """
    with suppress(KalmanError, UntraceableError), xp.quietly():
        if step and not step._open and not functions_of(flatten(step)[0]):
            record = news(step, names, step._state_from(state), step._with_reading(None))[1]
            return {name: np.empty((0, *row.shape), row.dtype) for name, row in record.items()}
    try:
        mean = np.ravel(state.x if isinstance(state, State) else state[0])  # type: ignore[index]
    except (TypeError, LookupError, ValueError):
        mean = np.empty(0)
    sizes = dict.fromkeys(("x", "P", "variance", "predicted_x", "predicted_P"), len(mean))
    dtype = np.result_type(mean, np.float32)
    return {
        name: np.empty(
            (0, *[sizes.get(name, 0)] * AXES[name]), bool if name == "rejected" else dtype
        )
        for name in names or USUAL
        if name != "weights"
    }


def last(step: Filter, _: None, state: object, packet: object) -> tuple[object, None]:
    return step._outcome(state, packet)[0], None


def fields(
    step: Filter, names: Names | None, state: object, packet: object
) -> tuple[object, Record | tuple[object]]:
    """The view for a Track: named fields, or `(state,)` if the state is not one of kalfold's."""
    state, taken = step._outcome(state, packet)
    if taken is not None:
        return state, report(taken, names)
    return state, describe(state, names or ("x", "P")) if isinstance(state, State) else (state,)


def news(step: Filter, names: Names | None, state: State, packet: object) -> tuple[State, Record]:
    """The same where only a filter will do."""
    taken = step._advance(state, packet)
    return taken.state, report(taken, names)


def likelihood(step: Filter, _: None, state: State, packet: object) -> tuple[State, Array]:
    state, record = news(step, ("log_likelihoods",), state, packet)
    return state, record["log_likelihoods"]


def linked(step: Filter, _: None, state: State, packet: object) -> tuple[State, Link]:
    """The smoother's forward pass."""
    taken = step._advance(state, packet)
    return taken.state, step._link(taken)


def smoothed(step: Filter, names: Names, state: State, link: Link) -> Record:
    """The named parts of a smoothed state, and of its signal in the reading that led to it."""
    record = describe(state, names)
    if "expected" in names or "D" in names:
        signal = zip(("expected", "D"), replay.signal(step, link, state), strict=True)
        record |= {name: part for name, part in signal if name in names}
    return record


def rewound(step: Filter, names: Names, later: State, link: Link) -> tuple[State, Record]:
    """The smoother's backward pass, whose packets are the forward one's links."""
    record = smoothed(step, names, later, link)
    if "gain" in names:  # for sample
        record["gain"], record["spread"] = replay.retraced(step, link, later)
    return replay.rewound(step, link, later), record
