"""One step back: weigh a cloud by how well its particles lead to the next one, smoothed.

Each later particle starts from its own parent, and then tries others by Metropolis and Hastings'
rule. That costs N where weighing all pairs costs N², and it keeps the
early clouds from coming down to one ancestor. It needs the density of a move; without one, the
parents stand.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._arrays import Array
from ..._arrays.errors import KalmanError
from ...core.state import State
from . import equations
from .cloud import Cloud, Parts
from .resampling import systematic
from .state import Particles, without_fields

_TRIES = 3  # any number leaves the law right; more leave fewer paths with the same parent


def way_back(parts: Parts, before: Particles, parents: Array | None) -> Callable[[State], State]:
    """From the next state, smoothed, to `before`, smoothed. f is called now, not on the way."""
    root, centres = parts.noise, None
    if isinstance(root, np.ndarray | np.generic) and np.all(
        root.diagonal() if root.ndim == 2 else root
    ):
        cloud = Cloud(parts, before, moves=True)
        centres, columns = cloud.x, (cloud.x, cloud.log_weights)
        key = np.zeros(())
        cloud.across(equations.disturbed, lambda _: (parts.f, None), columns, [key], centres).run()
    return partial(_rewound, parts, before, parents, centres)


def _rewound(
    parts: Parts, before: Particles, parents: Array | None, centres: Array | None, later: State
) -> State:
    if not isinstance(later := without_fields(later), Particles):
        raise KalmanError("to smooth particle_filter, every packet must select one")
    random, cloud = np.random.default_rng(before.seed), Cloud(parts, before)
    children = systematic(later._log_weights, later._sums, random.random())
    chosen = children if parents is None else parents[children]
    if centres is not None:
        distance = partial(_distances, parts, cloud, later._columns.take(children, -1), centres)
        least = distance(chosen)
        for _ in range(_TRIES):
            tried = random.permutation(
                systematic(before._log_weights, before._sums, random.random())
            )
            found = distance(tried)
            is_better = found - least < 2 * random.standard_exponential(cloud.count)
            chosen, least = np.where(is_better, tried, chosen), np.where(is_better, found, least)
    with np.errstate(divide="ignore"):
        np.log(np.bincount(chosen, minlength=cloud.count), out=cloud.log_weights)
    return cloud.state()


def _distances(parts: Parts, cloud: Cloud, x: Array, centres: Array, parents: Array) -> Array:
    """The squared length (N,), in units of the noise, of the move from each parent to its x."""
    d, root = centres.take(parents, -1), np.asarray(parts.noise)
    if parts.state_residual is None:
        d -= x
    else:
        cloud.across(equations.subtracted, lambda _: (parts.state_residual,), (x, d), [], d).run()
    d = d.reshape(-1, cloud.count)
    white = np.linalg.inv(root) @ d if root.ndim == 2 else d / root[..., None]
    return np.asarray((white * white).sum(0))
