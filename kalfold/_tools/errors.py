"""A Track whose P is that of an error state, as `nees` and the plots need it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array, adjoint
from .._arrays.errors import KalmanError
from .._arrays.options import checked_function
from .._drivers.results import Track
from .._engine import QUICK_START, Map, Results
from .._filters.desktop.runners import Runner
from .._filters.nonlinear.charts import Chart, Local
from ..core.covariance import Estimate

UNKNOWN = "P is that of an error state, and this Track does not know its filter"


def chart_of(track: Track, residual: object = None) -> Chart | None:
    """How the Track's states subtract, and add if that is known; None if as vectors do."""
    chart = None if residual is not None or track._chart is None else track._chart()
    n, m = track.x.shape[-1], track.variance.shape[-1]
    if residual is not None:
        given: Any = checked_function(residual, "state_residual")
        return Chart(None, given, (n,), m)
    if chart is not None and (chart.residual.call.shapes[0] + (1,))[0] != n:
        add: Any = chart.adds and chart.adds.call.function  # x has grown since the prior
        given = chart.residual.call.function
        return Chart(add, given, (n,), m)
    return chart


def _by_rows(
    view: Callable[..., Results], chart: Chart, shape: tuple[int, ...], *rows: Array
) -> Array:
    """The view of each step whose rows are finite, and NaN for the others."""
    known = np.all([np.isfinite(part).all(tuple(range(1, part.ndim))) for part in rows], 0)
    found = np.full((len(known), *shape), np.nan, np.result_type(*rows))
    if known.any():
        mapped = Map(Runner(view, chart, None, QUICK_START))
        results = mapped(int(known.sum()), tuple(part[known] for part in rows), None)
        assert results is not None
        found[known] = results[0][0]
    return found


def _error(chart: Chart, _: None, pair: tuple[Array, Array], __: None) -> Results:
    return (chart.residual(*pair),), None


def errors(chart: Chart, truth: Array, x: Array) -> Array:
    """The errors (T, m) that take x (T, n) to the truth."""
    return _by_rows(_error, chart, (chart.residual.size,), truth, x)


def _spread(chart: Chart, _: None, state: tuple[Array, Array], __: None) -> Results:
    local = chart.centred(Estimate(*state))
    slope = Local(chart, state[0], None, None).slope(local, state[0], "state_add")
    return (slope @ state[1] @ adjoint(slope),), None


def of_entries(track: Track, purpose: str) -> Track:
    """The Track with the covariance of x's own entries, to first order, in the place of P."""
    if "x" not in track._arrays or not track._arrays.keys() & {"P", "variance"}:
        return track
    chart, n = chart_of(track), track.x.shape[1]
    if chart is None or chart.adds is None or "P" not in track._arrays:
        if track.variance.shape == track.x.shape:
            return track
        why = UNKNOWN if chart is None else "those of an error state take P, which was not kept"
        raise KalmanError(f"{purpose} needs the variances of x, but {why}")
    fields = {"x": track.x, "P": _by_rows(_spread, chart, (n, n), track.x, track.P)}
    return Track(fields, track._shape, None, track.engine, track.reason)
