"""Pictures of a Track. Each function draws on the caller's axes, or new ones, and returns them."""

from __future__ import annotations

from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np

from ..._arrays.errors import KalmanError
from ..._drivers.track import Track
from . import input as given
from .axes import Canvas

_BAND = {"alpha": 0.22, "linewidth": 0}


def _share(coverage: float) -> float:
    if not isinstance(coverage, Real) or not 0 < coverage < 1:
        raise KalmanError(f"coverage must lie between 0 and 1, as 0.95 does, but is {coverage!r}")
    return float(coverage)


def _sigmas(coverage: float) -> float:
    return -NormalDist().inv_cdf((1 - _share(coverage)) / 2)


def plot_estimate(
    track: Track,
    readings: Any = None,
    *,
    component: Any = 0,
    times: Any = None,
    coverage: float = 0.95,
    label: str = "estimate",
    ax: Any = None,
) -> Any:
    """One component of the state against time, in its band, over the `readings` (T,) if given.

    `component` is a position in x, or weights (n,) such as a row of A. `times` (T,) are by default
    the index of pandas input. Nothing is drawn where the variance is infinite, and readings that
    a gate rejected are crosses.

    >>> import kalfold as kf
    >>> track = kf.scan(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2, 4], (0, 1))
    >>> plot_estimate(track, [2, 4]).lines[0].get_ydata()
    array([1., 2.])
    """
    mean, sigma = given.combination(given.single(track, "plot_estimate"), component)
    reach, z = _sigmas(coverage) * sigma, given.readings(readings, (len(track),))
    when = given.times(track, times, readings)
    canvas = Canvas(ax, "plot_estimate")
    color = canvas.curve(when.values, mean, label).get_color()
    canvas.ax.fill_between(when.values, mean - reach, mean + reach, color=color, **_BAND)
    if z is not None:
        canvas.readings(when.values, z, given.rejected(track))
    return canvas.finished(when)


def plot_path(
    track: Track,
    readings: Any = None,
    *,
    components: tuple[int, int] | None = None,
    ellipses: int = 20,
    coverage: float = 0.95,
    label: str = "estimate",
    ax: Any = None,
) -> Any:
    """Two components of the state against each other, over the `readings` (T, 2) if given.

    `components` are their positions in x, and may be left out if n is 2. Up to `ellipses` steps,
    evenly spaced, get the ellipse that holds the truth with probability `coverage`. New axes have
    one scale in both directions.

    >>> import kalfold as kf
    >>> still = kf.kalman_linear(Phi=[[1, 0], [0, 1]], Xi=1, A=[[1, 0], [0, 1]], Z=1)
    >>> len(plot_path(kf.scan(still, [[0, 0], [3, 1], [5, 4]], ([0, 0], 1))).patches)
    3
    """
    pair = given.pair(given.single(track, "plot_path"), components)
    given.whole(ellipses, "ellipses")
    z, chi_square = given.readings(readings, (len(track), 2)), -2 * np.log1p(-_share(coverage))
    known = np.isfinite(track.variance[:, pair]).all(1) if hasattr(track, "variance") else True
    path = np.where(np.reshape(known, (-1, 1)), track.x[:, pair], np.nan)
    steps = np.flatnonzero(np.isfinite(path).all(1))
    steps = steps[np.linspace(0, len(steps) - 1, min(ellipses, len(steps))).round().astype(int)]
    spreads = given.kept(track, "P", "an ellipse")[np.ix_(steps, pair, pair)] if ellipses else []

    canvas = Canvas(ax, "plot_path")
    color = canvas.curve(path[:, 0], path[:, 1], label).get_color()
    for centre, spread in zip(path[steps], spreads, strict=True):
        canvas.ellipse(centre, spread * chi_square, color=color, **_BAND)
    if z is not None:
        canvas.readings(z[:, 0], z[:, 1], given.rejected(track))
    if ax is None:
        canvas.ax.set_aspect("equal", adjustable="datalim")
    return canvas.finished()


def plot_residuals(
    track: Track,
    *,
    sensor: int | None = None,
    times: Any = None,
    coverage: float = 0.95,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """The innovations of a `scan` against time, each in units of its own standard deviation.

    If the model is right they show no pattern, and a share `coverage` lies in the band. `sensor`
    is a position in z; by default all are drawn. The rest is as in `plot_estimate`.

    >>> import kalfold as kf
    >>> track = kf.scan(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=3), [6], (0, 1))
    >>> plot_residuals(track).lines[0].get_ydata()
    array([3.])
    """
    scores = given.standardised(given.single(track, "plot_residuals"))
    count, reach, when = scores.shape[1], _sigmas(coverage), given.times(track, times)
    sensors = range(count) if sensor is None else [given.position(sensor, "sensor", count)]
    canvas, rejected = Canvas(ax, "plot_residuals"), given.rejected(track)
    for place in sensors:
        name = label if len(sensors) == 1 else f"{label or 'sensor'} {place}"
        used = np.where(rejected, np.nan, scores[:, place])
        canvas.dots(when.values, used, name)
        canvas.crosses(when.values[rejected], scores[rejected, place])
    canvas.ax.axhspan(-reach, reach, color="0.6", zorder=0, **_BAND)
    canvas.ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    if ax is None:
        canvas.ax.set_ylabel("innovation / σ")
    return canvas.finished(when)
