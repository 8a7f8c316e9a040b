"""Draw states and readings from the model that a filter assumes."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._arrays import Array, adjoint, checks, xp
from ..._arrays.errors import KalmanError
from ..._drivers.sinks import Stack
from ..._drivers.stream_extras import locate
from ..._drivers.streams import rows
from ..._engine.running.dispatch import QUICK_START, Runner
from ..._filters.base import Filter, require_filter
from ..._filters.kalman import Kalman, Layout
from ..._filters.priors import checked_state
from ...core.roots import square_root
from ..fitting.likelihood import ungated


def simulate(
    step: Any, packets: int | Iterable[Any], prior: Any, *, seed: Any
) -> tuple[NDArray[Any], NDArray[Any]]:
    """True states x (T, n) and their readings z (T, b), drawn from the filter's own model.

    The first state moves on from a draw of the prior. `packets` is T; or, if packets carry more
    than z, the packets, whose z is ignored and may be None. `seed` is whatever
    `numpy.random.default_rng` takes. Readings with fewer entries than others are padded with NaN.

    >>> import kalfold as kf
    >>> doubling = kf.kalman_linear(Phi=2, Xi=0, A=10, Z=1)
    >>> x, z = simulate(doubling, 3, (1, 0), seed=0)
    >>> x[:, 0], z[:, 0].round(-1)
    (array([2., 4., 8.]), array([20., 40., 80.]))
    """
    step, state = require_filter(step, "simulate"), checked_state(prior)
    if not np.isfinite(state.P).all():
        raise KalmanError("simulate draws from the prior, so it must be (x, P), not diffuse")
    random = np.random.default_rng(seed)

    def normal(like: Array) -> Array:
        if np.iscomplexobj(like):
            return random.normal(0, 0.5**0.5, 2 * like.size).view(complex).astype(like.dtype)
        return random.standard_normal(like.size).astype(like.dtype)

    runner, states, readings = Runner(_moved, step, None, QUICK_START), Stack(), Stack()
    x = np.asarray(state.x)
    for index, packet in enumerate(_blanks(step, packets)):
        try:
            if not index:  # only the first step tells whether the model is complex
                x = x.astype(runner.plain((x, np.zeros(x.size, x.dtype)), packet)[0].dtype)
                x = x + _spread(np.atleast_2d(state.P), normal(x)).reshape(x.shape)
            x, expected, root = runner.step((x, normal(x)), packet)
        except KalmanError as error:
            locate(error, index, x)
            raise
        states.add(x.ravel())
        readings.add(expected + root @ normal(expected))
    if not states.count:
        return np.empty((0, x.size)), np.empty((0, 0))
    return states.result(), readings.result()


def _blanks(step: Filter, packets: Any) -> Iterable[Any]:
    if not checks.is_whole(packets):
        if not isinstance(packets, Iterable):
            raise KalmanError(f"packets must be a count or the packets, but is {packets!r}")
        return rows(packets)
    if packets < 0:
        raise KalmanError(f"packets must not be negative, but is {packets}")
    try:
        step._reading(None)
        return repeat(step._with_reading(None), packets)
    except KalmanError as error:
        raise KalmanError(f"this filter needs its packets, not a count: {error}") from None


def _spread(covariance: Array, normal: Array) -> Array:
    with np.errstate(all="ignore"):
        return adjoint(square_root(covariance)) @ normal


def _moved(step: Any, _: object, state: tuple[Array, Array], packet: Any) -> Any:
    """The next x, its reading without noise, and a factor of Z: a step of a filter that knows x."""
    (step, packet), (x, normal) = ungated(step, packet), state
    if not isinstance(step, Kalman):
        raise KalmanError(f"simulate needs a linear, extended or unscented filter, not {step!r}")
    packet, known = step._with_reading(packet), checked_state((x, 0))
    layout = Layout(known, step.kind | xp.kind(packet))
    known = layout.inward(known)
    motion = step._motion(known, packet, layout)
    if motion is not None:
        x = motion.x + _spread(motion.Xi.matrix(), normal)
        known = known._replace(x=checks.finite(x, "the simulated x"))
    innovation = step._correct(known, packet, layout).innovation
    root = adjoint(square_root(innovation.D()))
    return xp.reshape(known.x, layout.shape), innovation.expected(), root
