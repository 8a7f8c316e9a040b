"""Pictures of a Track. Each function draws on the caller's axes, or new ones, and returns them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.extras import needed
from ..._arrays.errors import KalmanError
from ..._drivers.results import Track
from ..._drivers.results.fields import interval, share, sigmas
from ..._drivers.results.labels import Labels
from ..._drivers.results.track import holding
from ..._drivers.sources import index_of
from ..._filters.particles.resampling import systematic
from ..._filters.particles.state import Particles, without_fields
from ..errors import of_entries
from . import input as given
from .axes import SHADE, Canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 2000


def _scale(canvas: Canvas, axis: int, mean: Array, reach: Array, z: Array | None) -> None:
    if first := given.burn_in(mean, reach, z):
        shown = [(mean - reach)[first:], (mean + reach)[first:], *([] if z is None else [z])]
        canvas.scale(axis, np.concatenate(shown))


def plot_estimate(
    track: Track,
    readings: object = None,
    *,
    component: int | Sequence[float] | Array = 0,
    sensor: int | None = None,
    times: Labels = None,
    coverage: float = 0.95,
    label: str = "estimate",
    ax: Axes | None = None,
) -> Axes:
    """One component of the state against time, in its band, over the `readings` (T,) if given.

    `component` is a position in x, or weights (n,) such as a row of A. `sensor`, a position in z,
    draws the Track's `expected` and `D` instead: from `smooth`, the signal. `times` (T,) are by
    default the index of pandas input. Nothing is drawn where the variance is infinite, and
    readings that a gate rejected are crosses.

    >>> import kalfold as kf
    >>> track = kf.scan(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2, 4], (0, 1))
    >>> plot_estimate(track, [2, 4]).lines[0].get_ydata()
    array([1., 2.])
    """
    if sensor is None and "x" not in given.single(track, "plot_estimate")._arrays:
        sensor = 0 if "expected" in track._arrays else None
    if sensor is None:
        mean, sigma = given.combination(given.single(track, "plot_estimate", "x"), component)
    else:
        mean, sigma = given.signal(given.single(track, "plot_estimate", "expected", "D"), sensor)
    reach, width = sigmas(coverage) * sigma, 1 if sensor is None else track.expected.shape[1]
    z = None if readings is None else given.readings(readings, len(track), width, sensor or 0)
    when = given.times(len(track), times, track.index, index_of(readings))
    canvas = Canvas(ax, "plot_estimate")
    canvas.band(when.values, mean, mean - reach, mean + reach, label)
    if z is not None:
        canvas.readings(when.values, z, given.rejected(track))
    _scale(canvas, 1, mean, reach, z)
    return canvas.finished(when)


def plot_components(
    components: Mapping[str, Track],
    *,
    times: Labels = None,
    coverage: float = 0.95,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """The `components` of a `Fit` or a `Model`, one above another, each in its band.

    `axes` has one for each, and the rest is as in `plot_estimate`.

    >>> import kalfold as kf
    >>> model = kf.combine(kf.local_level(1), kf.seasonal(2))
    >>> smoothed = kf.smooth(kf.kalman_linear(**model(1), Z=1), [9, 11, 9], model.prior())
    >>> [ax.get_ylabel() for ax in plot_components(model.components(smoothed))]
    ['level', 'season']
    """
    if not isinstance(components, Mapping) or not components:
        raise KalmanError("components must be a dict from names to Tracks, as components() gives")
    count = len(components)
    if axes is None:
        pyplot = needed("matplotlib.pyplot", "plot_components")
        figure = pyplot.figure(figsize=(8, 0.7 + 1.7 * count), layout="constrained")
        axes = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    if not np.iterable(axes) or len(axes) != count:
        raise KalmanError(f"axes must hold one Axes for each of the {count} components")
    for ax, (name, track) in zip(axes, components.items(), strict=True):
        plot_estimate(track, times=times, coverage=coverage, label=name, ax=ax)
        ax.set_ylabel(str(name), parse_math=False)
    return list(axes)


def plot_forecast(
    track: Track,
    readings: object = None,
    *,
    sensor: int = 0,
    times: Labels = None,
    coverage: float = 0.95,
    label: str = "forecast",
    ax: Axes | None = None,
) -> Axes:
    """The readings that a `forecast` expects, in their band, after the past `readings` if given.

    `readings` are (T,) or (T, b), and `sensor` is a position in z. `times` (T + H,) are those of
    the readings and then of the forecast. By default they are the pandas index of each, and a
    forecast without one carries on that of the readings.

    >>> import kalfold as kf
    >>> level = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1)
    >>> ahead = kf.forecast(level, 2, kf.scan(level, [2, 4], (0, 1)))
    >>> plot_forecast(ahead, [2, 4]).lines[0].get_xydata()
    array([[2., 2.],
           [3., 2.]])
    """
    mean, sigma = given.signal(given.single(track, "plot_forecast", "expected", "D"), sensor)
    width, trials = track.expected.shape[1], getattr(track, "trials", None)
    trials = None if trials is None else trials[:, given.position(sensor, "sensor", width)]
    low, high = interval(mean, sigma**2, coverage, trials)
    z = np.empty(0) if readings is None else given.readings(readings, None, width, sensor)
    when = given.times(len(z) + len(track), times, given.past_and_future(track, readings))
    canvas = Canvas(ax, "plot_forecast")
    canvas.band(when.values[len(z) :], mean, low, high, label)
    if len(z):
        canvas.readings(when.values[: len(z)], z, np.zeros(len(z), bool))
    return canvas.finished(when)


def plot_path(
    track: Track,
    readings: object = None,
    *,
    components: tuple[int, int] | None = None,
    ellipses: int = 20,
    cloud: bool | Particles = True,
    coverage: float = 0.95,
    label: str = "estimate",
    ax: Axes | None = None,
) -> Axes:
    """Two components of the state against each other, over the `readings` (T, 2) if given.

    `components` are their positions in x, and may be left out if n is 2. Up to `ellipses` steps,
    evenly spaced, get the ellipse that holds the truth with probability `coverage`. New axes have
    one scale in both directions. A Track of `particle_filter` also gets its last `cloud`, as up to
    2,000 dots of equal weight. That may be False, or another `Particles`.

    >>> import kalfold as kf
    >>> still = kf.kalman_linear(Phi=[[1, 0], [0, 1]], Xi=1, A=[[1, 0], [0, 1]], Z=1)
    >>> len(plot_path(kf.scan(still, [[0, 0], [3, 1], [5, 4]], ([0, 0], 1))).patches)
    3
    """
    pair = given.pair(given.single(track, "plot_path", "x"), components)
    if not isinstance(ellipses, Integral) or ellipses < 0:
        raise KalmanError(f"ellipses must be a whole number from 0 up, but is {ellipses!r}")
    fits = isinstance(cloud, Particles) and cloud._vector().size == track.x.shape[1]
    if not (fits or isinstance(cloud, bool)):
        raise KalmanError("cloud must be True, False, or a Particles with the components of x")
    z = None if readings is None else given.readings(readings, len(track), 2)
    chi_square, variance = -2 * np.log1p(-share(coverage)), np.zeros((len(track), 2))
    if ellipses:
        spread = of_entries(holding(track, "an ellipse", "P"), "an ellipse")
        variance = spread.variance[:, pair]
    elif track._arrays.keys() & {"P", "variance"} and track.variance.shape == track.x.shape:
        variance = track.variance[:, pair]
    known = np.isfinite(variance).all(1)
    path, reach = np.where(known[:, None], (track.x[:, pair], variance * chi_square), np.nan)
    axes = [(path[:, k], np.sqrt(reach[:, k]), None if z is None else z[:, k]) for k in (0, 1)]
    steps = np.flatnonzero(known)
    steps = steps[steps >= max(given.burn_in(*axis) for axis in axes)]
    steps = steps[np.linspace(0, len(steps) - 1, min(ellipses, len(steps))).round().astype(int)]

    canvas = Canvas(ax, "plot_path")
    color = canvas.curve(path[:, 0], path[:, 1], label)
    for step in steps:
        canvas.ellipse(path[step], spread.P[step][np.ix_(pair, pair)] * chi_square, color)
    if z is not None:
        canvas.readings(z[:, 0], z[:, 1], given.rejected(track))
    for k, axis in enumerate(axes):
        _scale(canvas, k, *axis)
    if isinstance(state := without_fields(track.last) if cloud is True else cloud, Particles):
        drawn = systematic(state._log_weights, state._sums, 0.5)
        canvas.cloud(*state.particles[drawn[:: -(-len(drawn) // _MOST_DOTS)]][:, pair].T, color)
    if ax is None:
        canvas.ax.set_aspect("equal", adjustable="datalim")
    return canvas.finished()


def plot_residuals(
    track: Track,
    *,
    sensor: int | None = None,
    times: Labels = None,
    coverage: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The innovations of a `scan` against time, each in units of its own standard deviation.

    If the model is right they show no pattern, and a share `coverage` lies in the band. `sensor`
    is a position in z; by default all are drawn. The rest is as in `plot_estimate`.

    >>> import kalfold as kf
    >>> track = kf.scan(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=3), [6], (0, 1))
    >>> plot_residuals(track).lines[0].get_ydata()
    array([3.])
    """
    scores = given.standardised(given.single(track, "plot_residuals", "innovations", "D"))
    count, reach = scores.shape[1], sigmas(coverage)
    when = given.times(len(track), times, track.index)
    sensors = range(count) if sensor is None else [given.position(sensor, "sensor", count)]
    canvas, rejected = Canvas(ax, "plot_residuals"), given.rejected(track)
    for place in sensors:
        name = label if len(sensors) == 1 else f"{label or 'sensor'} {place}"
        used = np.where(rejected, np.nan, scores[:, place])
        canvas.dots(when.values, used, name)
        canvas.crosses(when.values[rejected], scores[rejected, place])
    canvas.ax.axhspan(-reach, reach, color="0.6", zorder=0, **SHADE)
    canvas.ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    if ax is None:
        canvas.ax.set_ylabel("innovation / σ")
    return canvas.finished(when)
