"""The likelihood by which to compare models that have regressors among their states.

A marginal likelihood is that of what the unknown states leave of the data, so each regressor that
joins them takes a reading away, and with it the data's unit. For the criteria a coefficient is
therefore a parameter, which stands at its best value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import cycle
from typing import cast

import numpy as np

from ..._arrays import Array
from ..._drivers.packets import rows
from ..._drivers.smoothing import smooth
from ..._drivers.sources.each import Each
from ..._drivers.sources.series import Series
from ..._engine import UntraceableError
from ..._filters.desktop.augmented import LinearFilter, lines, split
from ..._filters.filter import Filter, require_filter
from ..._filters.priors.first_reading import AtFirstReading
from ..models.model import Model, partly_diffuse
from .likelihood import innermost, unknowns


def coefficients(step: Filter, packets: Iterable[object], U: Array, model: Model | None) -> Array:
    """The places of those unknown states, the columns of U, that are coefficients of regressors.

    A Model names them. Without one they are those that never change, while their column of A does.
    """
    chosen, n = np.asarray(U.any(1)), len(U)
    # After a partial fold, what is unknown is no set of states.
    if not 0 < chosen.sum() <= U.shape[1]:
        return np.zeros(0, int)
    if model is not None and len(model) == n and (named := model._coefficients()).count(True):
        return np.flatnonzero(chosen & named)
    varies, first = np.zeros(n, bool), None
    for packet in rows(packets):
        inner, own = innermost(step, packet)
        if inner._is_linear and cast(LinearFilter, inner)._is_static:
            return np.flatnonzero(chosen)
        if inner is step._innermost() and inner._is_fixed:  # one model for all packets
            break
        try:
            motion, reading = lines(inner, own, np.zeros(n))
        except UntraceableError:
            continue
        moved = motion.Phi != np.eye(n)
        chosen &= ~(moved.any(0) | moved.any(1) | motion.Xi.matrix().any(0))
        if len(seen := reading.A[~np.isnan(reading.z)]):
            first = seen[0] if first is None else first
            varies |= (seen != first).any(0)
        if not (chosen & ~varies).any() and (not chosen.any() or motion.Xi.matrix().any()):
            break
    return np.flatnonzero(chosen & varies)


def fixing(
    series: Series, step: object, prior: object, model: Model | None
) -> Callable[[object], object] | None:
    """What gives a prior each series' best coefficients as known; None if there are none."""
    steps, priors = (series.spread(given, "") for given in (step, prior))
    best: list[tuple[Array, Array]] = []
    for s, one, start in zip(range(series.count), cycle(steps), cycle(priors)):
        one, packets = require_filter(one, "fit"), series.one(s)
        places = np.zeros(0, int)
        if series.lengths[s] and unknowns(start):
            places = coefficients(one, packets, split(start).U, model)
        x = smooth(one, packets, start, keep="x").x[0, places] if len(places) else np.zeros(0)
        best.append((places, x))

    def fixed(prior: object) -> object:
        made = [_known(one, *own) for own, one in zip(best, cycle(series.spread(prior, "")))]
        return made[0] if len(made) == 1 else Each(len(made), made.__getitem__, series.keys())

    return fixed if any(len(places) for places, _ in best) else None


def _known(prior: object, places: Array, values: Array) -> object:
    if not len(places):
        return prior
    x, P, U, is_prediction = split(prior)
    is_given = np.isin(np.arange(len(x)), places)
    given = np.eye(len(x))[:, places] @ values
    state = partly_diffuse(np.where(is_given, given, x), P, U.any(1) & ~is_given)
    return AtFirstReading(state) if is_prediction else state
