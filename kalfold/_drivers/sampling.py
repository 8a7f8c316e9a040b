"""Whole paths drawn from the smoothed distribution, from the last state backwards."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from operator import length_hint
from typing import TypeAlias

import numpy as np

from .._arrays import Array
from .._arrays.errors import KalmanError
from .._arrays.options import checked_count
from .._engine import Accumulator, Engine
from .._filters.desktop.replay import NOT_ADDITIVE, finite_root
from .smoothing import both_ways, require_smoothable
from .sources.limits import require_count

Seed: TypeAlias = "int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None"


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise KalmanError(
            f"seed must be a whole number from 0 up or a numpy Generator, but is {seed!r}"
        ) from None


def normal(random: np.random.Generator, shape: tuple[int, ...], like: Array) -> Array:
    """Independent draws of variance 1 in the type of `like`; circular, if that is complex."""
    if like.dtype.kind != "c":
        return random.standard_normal(shape).astype(like.dtype, copy=False)
    parts = random.normal(0, 0.5**0.5, (*shape, 2))
    return parts.view(complex)[..., 0].astype(like.dtype, copy=False)


def sample(
    step: Accumulator[object],
    packets: Iterable[object],
    prior: object,
    *,
    draws: int,
    seed: Seed,
    engine: Engine | None = None,
    limit: int | None = None,
) -> Array:
    """Whole paths (draws, T, n) of the state, drawn from its distribution given all T packets.

    At each step they have the mean and covariance of `smooth`, and they have the right
    correlations between steps too. A component that the data never determine is NaN. `seed` is
    whatever `numpy.random.default_rng` takes. `limit` is the most that draws times T may be, by
    default 10**7.

    >>> import kalfold as kf
    >>> walk = kf.kalman_linear(Phi=1, Xi=1, A=1, Z=0)
    >>> paths = sample(walk, [0, None, 4], kf.diffuse(1), draws=4000, seed=0)[..., 0]
    >>> abs(paths.mean(0)).round(1), paths.var(0).round(1)
    (array([0., 2., 4.]), array([0. , 0.5, 0. ]))

    See also: `simulate`, for paths that no readings constrain.
    """
    step, random = require_smoothable(step, "sample"), generator(seed)
    draws = checked_count(draws, "draws", 0)

    def require_room(steps: int) -> None:
        require_count(draws * steps, limit, "draws times T", "sample in several calls")

    require_room(length_hint(packets))
    names = ("x", "variance", "gain")
    track, last = both_ways(step, packets, prior, names, engine, False, limit)
    require_room(len(track))
    if len(track) and track.variance.shape != track.x.shape:
        raise KalmanError(NOT_ADDITIVE)
    # Time first, so that each step's draws lie together. They are rows, hence the transposes.
    paths = normal(random, (len(track), draws, track.x.shape[1]), track.x)
    if len(track):
        paths[-1] = paths[-1] @ finite_root(last).conj()
    if len(track) > 1:
        law = vars(track)
        paths[:-1] = paths[:-1] @ law["spread"][1:].conj()
        for path, later, gain in zip(paths[-2::-1], paths[::-1], law["gain"].mT[::-1]):
            path += later.dot(gain)
    paths += np.where(np.isinf(track.variance), np.nan, track.x)[:, None]
    return paths.swapaxes(0, 1)
