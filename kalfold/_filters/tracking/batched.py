"""One filter for many targets at once, whose number may change from frame to frame."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import Array, checks, column, roundoff, xp
from ..._arrays.errors import BreakdownError, KalmanError
from ..._arrays.linalg import eliminate, forward
from ..._engine.graph import UntraceableError, tracing
from ..._engine.tree import is_numeric
from ..._stored.format import Reduced, stored
from ...core.conversions import as_root
from ...core.forms import settle
from ...core.innovation import distances
from ...core.mixture import Mixture
from ...core.noise import observed
from ...core.roots import column_squares
from ...core.state import Implicit, State
from ..base import Filter, Halves, Step, Wrapper, require_filter
from ..expectation import Expectation
from .interacting import Interacting, innermost
from .mapped import Mapped
from .news import News, Retold, news_of

if TYPE_CHECKING:
    from ...core.noise import Residual
    from ..base import Motion

    Results = tuple[tuple[Array, ...], object]

_CHUNK = 1 << 14  # pairs of a track and a reading that are scored at a time, to stay in cache
_MORE_THAN_A_PAIR = "batched carries just x and P for each track, but %s needs more"


def batched(step: Halves[State]) -> Filter[Batch]:
    """The filter `step` for S tracks at once. Its state is `(x, P)`, of (S, n) and (S, n, n).

    Its packet is z (S, b), with a row of NaN for a track that has no reading. S may be 0, and may
    change between calls at no cost. `expect` gives `.z` (S, b), `.D` (S, b, b), and `.nis` of
    readings (M, b) as (S, M). If the packet of `step` has more fields, such as `(dt, z)`, a number
    is shared and an array has a row for each track.

    >>> import kalfold as kf
    >>> levels = batched(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1))
    >>> tracks = levels.predict(([[0], [10]], 1))
    >>> levels.expect(tracks).nis([[2], [8]]).round(9)
    array([[ 2., 32.],
           [32.,  2.]])
    >>> levels.update(tracks, [[2], [None]]).x
    array([[ 1.],
           [10.]])

    See also: `Batch`; `scan_many`, for whole series.
    """
    inner = require_filter(step, "batched")
    if inner._untraceable or isinstance(innermost(inner), Interacting):
        raise KalmanError(_MORE_THAN_A_PAIR % innermost(inner)._recipe[0])
    return Batched(inner)


class Batch(Implicit):
    """The state of `batched`: S means `x` (S, n) and covariances `P` (S, n, n), as `x, P`.

    >>> import kalfold as kf
    >>> kf.batched(kf.kalman_linear(Phi=1, Xi=2, A=1, Z=1)).predict(([[0], [5]], 1)).variance
    array([[3.],
           [3.]])
    """

    _holds_arrays = False
    _shown = ("x", "P", "variance")

    def __init__(self, x: Array, P: Array) -> None:
        self.x, self._P = x, P

    def _matrix(self) -> Array:
        return self._P

    @property
    def variance(self) -> Array:
        """The diagonals of P, (S, n)."""
        return np.diagonal(self._P, axis1=1, axis2=2).real.copy()

    def __reduce_ex__(self, protocol: object) -> Reduced:
        return stored("Batch", {"x": self.x, "P": self._P})


class Batched(Filter[Batch]):
    _untraceable = "batched compiles one track's step, and runs that over the tracks of each packet"
    _unsmoothable = "one track, but batched has many: use smooth_many, or smooth each"

    def __init__(self, step: Filter) -> None:
        self.step = step
        self._recipe = "batched", {"step": step}
        self._views: dict[object, Mapped] = {}

    def _within(self, wrapper: Wrapper) -> Filter:
        return Batched(wrapper._around(self.step))

    def _start(self, prior: object) -> State:
        if tracing.get() is not None:
            raise UntraceableError(self._untraceable)
        if not isinstance(prior, Batch):
            prior = Batch(
                *checks.fields(
                    tuple(prior) if isinstance(prior, State) else prior, "(x, P)", "the prior"
                )
            )
        x, P = _floats(prior.x, "x"), _floats(prior._P, "P")
        if x.ndim != 2:
            raise KalmanError(f"x has shape {x.shape}, but must be (S, n), a row for each track")
        if P.ndim and (P.ndim != 3 or len(P) != len(x)):
            raise KalmanError(
                f"P has shape {P.shape}, but x has {x.shape}, so P must be a number or "
                f"({len(x)}, n, n), a matrix for each track"
            )
        return Batch(x, P)

    @cached_property
    def _is_bare(self) -> bool:
        """Whether a track's packet is just z, so that a tuple is no list of fields."""
        try:
            return self.step._select(None)[0]._reading(None) is None
        except KalmanError:
            return False

    def _packet(self, packet: object, count: int, reads: bool) -> object:
        """The packet as `Mapped` takes it, with a gap for its z unless it `reads`."""
        if isinstance(packet, tuple) and packet and not self._is_bare:
            fields = [_field(field, count) for field in packet[:-1]]
            return (*fields, self._packet(packet[-1], count, reads))
        if not reads or packet is None:
            return None
        if isinstance(packet, list) and any(row is None for row in packet):
            gap = np.full(next((np.shape(row) for row in packet if row is not None), ()), np.nan)
            packet = [gap if row is None else row for row in packet]
        z = _floats(packet, "z")
        if (z.shape == (0,) and not count) or (not z.ndim and np.isnan(z)):
            return None
        if z.shape[:1] != (count,):
            raise KalmanError(
                f"z has shape {z.shape}, but there are {count} tracks, so z must be ({count}, b), "
                "with a row of NaN for a track that has no reading"
            )
        return z

    def _run(
        self, view: object, state: State, packet: object, reads: bool = False
    ) -> Results | None:
        mapped = self._views.get(view) or self._views.setdefault(view, Mapped(view, self.step))
        x, P = state if isinstance(state, Batch) else self._start(state)
        return mapped(len(x), (x, P if P.ndim else P[()]), self._packet(packet, len(x), reads))

    def _reading(self, packet: object) -> object:
        is_fields = isinstance(packet, tuple) and not self._is_bare
        return self._reading(packet[-1]) if is_fields else packet

    def _with_reading(self, packet: object, z: object = None) -> object:
        is_fields = isinstance(packet, tuple) and not self._is_bare
        return (*packet[:-1], self._with_reading(packet[-1], z)) if is_fields else z

    def _predict(self, state: State, packet: object) -> tuple[State, Motion]:
        results = self._run(_predicted, state, packet)
        return Batch(*results[0]) if results else _none(state), lambda: None

    def _update(self, state: State, packet: object) -> Step:
        # What is pure can be worked out later, if it is wanted at all.
        known = self._views.get(_updated)
        view = _updated if known is None or known.is_pure else _reported
        results = self._run(view, state, packet, True)
        if results is None:
            nothing = News(*[np.empty((0,) * axes) for axes in (2, 2, 3, 1, 1, 1)])
            return Step(_none(state), state, Retold(lambda: nothing))

        @cache
        def news() -> News:
            told = results if view is _reported else self._run(_reported, state, packet, True)
            return News(*told[0][3:])

        (x, P, rejected, *_), is_gated = results
        return Step(Batch(x, P), state, Retold(news), None, rejected if is_gated else None)

    def _expect(self, state: State, packet: object) -> Expectation:
        results = self._run(_expected, state, packet)
        if results is None:
            return Expectations(np.empty((0, 0)), np.empty((0, 0, 0)), np.empty((0, 0, 1)), None)
        return Expectations(*results[0], results[1])


def _floats(value: object, name: str) -> Array:
    is_ready = type(value) is np.ndarray and value.dtype.char in "fdFD" and value.dtype.isnative
    return value if is_ready else np.asarray(xp.numbers(value, name))


def _field(field: object, count: int) -> object:
    """A field of the packet other than z. Whole numbers stay whole, since they may be indices."""
    if isinstance(field, tuple):
        return tuple(_field(part, count) for part in field)
    if field is None or isinstance(field, str | int | float | complex):
        return field
    array = np.asarray(field)
    array = array if is_numeric(array.dtype) else _floats(field, "the packet")
    if array.ndim and len(array) != count:
        raise KalmanError(
            f"the packet holds an array of shape {array.shape}, but there are {count} tracks, and "
            "an array must have a row for each. To share one, put batched inside varying"
        )
    return array if array.ndim else array[()]


def _none(state: State) -> Batch:
    """The state of no tracks."""
    x, P = state
    return Batch(x.copy(), P.copy() if P.ndim else np.empty((0, *x.shape[1:] * 2), x.dtype))


def _pair(state: State) -> tuple[Array, Array]:
    state = settle(state)
    if isinstance(state, Mixture) or not state._parts:
        raise KalmanError(_MORE_THAN_A_PAIR % f"a {type(state).__name__}")
    if state._provisional:  # only a root holds this P in full; a third of the digits must do
        root = as_root(state).root
        kept = xp.squared(xp.diagonal(root)) >= column_squares(root) * xp.epsilon(root) ** 0.7
        problem = "P is too wide to be held as a matrix: start the track with smaller variances"
        xp.require(xp.all(kept), BreakdownError, problem)
    return state.x, state.P


def _selected(step: Filter, prior: object, packet: object) -> tuple[Filter, State, object]:
    step, packet = step._select(packet)
    return step, step._start(prior), packet


def _predicted(step: Filter, _: None, prior: object, packet: object) -> Results:
    step, state, packet = _selected(step, prior, packet)
    return _pair(step._predict(state, packet)[0]), None


def _updated(step: Filter, _: None, prior: object, packet: object, news: bool = False) -> Results:
    step, state, packet = _selected(step, prior, packet)
    taken = step._update(state, packet)
    rejected = np.False_ if taken.rejected is None else taken.rejected
    told = news_of(taken.innovation) if news else ()
    return (*_pair(taken.state), rejected, *told), taken.rejected is not None


def _reported(step: Filter, _: None, prior: object, packet: object) -> Results:
    return _updated(step, None, prior, packet, True)


def _expected(step: Filter, _: None, prior: object, packet: object) -> Results:
    """z, D, and the matrix that takes a reading with a 1 after it to a white innovation."""
    step, state, packet = _selected(step, prior, packet)
    news = step._update(state, packet).innovation
    z, D = news.expected(), news.D()
    U, d = eliminate(D, xp.diagonal(D) * roundoff(D))
    whitening = forward(U, xp.concatenate([xp.eye(len(z), D), column(-z)], 1)) / column(xp.sqrt(d))
    return (z, D, whitening), news.residual


def _distance(
    residual: Residual | None, _: None, expected: tuple[Array, Array], z: Array
) -> Results:
    v = z - expected[0] if residual is None else residual(z, expected[0])
    return (distances(expected[1], xp.reshape(v, (1, len(v))), observed(v))[0],), None


class Expectations(Expectation):
    """What S predicted tracks expect to read: `z` (S, b) and `D` (S, b, b)."""

    def __init__(self, z: Array, D: Array, whitening: Array, residual: Residual | None) -> None:
        self.z, self._D, self._whitening, self._residual = z, D, whitening, residual

    def nis(self, readings: object) -> Array:
        """The normalised innovation squared (S, M) of each track for each of `readings` (M, b)."""
        (S, b), rows = self.z.shape, _floats(readings, "readings")
        rows = rows[:, None] if rows.ndim == 1 and b == 1 else rows
        if rows.shape != (0,) and (rows.ndim != 2 or (b and rows.shape[1] != b)):
            raise KalmanError(f"readings has shape {rows.shape}, but must be (M, {b})")
        scores = np.empty((S, len(rows)), self.z.real.dtype)
        if not scores.size:
            return scores
        if not xp.finite(self._whitening):
            track = np.flatnonzero(~np.isfinite(self._whitening).all(axis=(1, 2)))[0]
            raise KalmanError(f"track {track}: h or its Jacobian is not finite at the prediction")
        plain = self._residual is None and xp.finite(rows) and not xp.is_complex(self.z)
        score = (
            self._by_products(rows) if plain and not xp.is_complex(rows) else self._by_pairs(rows)
        )
        size = max(1, _CHUNK // len(rows))
        for first in range(0, S, size):
            score(slice(first, first + size), scores[first : first + size])
        return scores

    def _by_products(self, rows: Array) -> Callable[[slice, Array], object]:
        lifted = np.ones((rows.shape[1] + 1, len(rows)), self.z.dtype)
        lifted[:-1] = rows.T

        def score(some: slice, out: Array) -> None:
            white = self._whitening[some].reshape(-1, len(lifted)) @ lifted
            white = white.reshape(len(out), -1, len(rows))
            np.einsum("sbm,sbm->sm", white, white, out=out)

        return score

    def _by_pairs(self, rows: Array) -> Callable[[slice, Array], object]:
        checks.reading(rows.ravel(), 1, None)
        mapped, rows = Mapped(_distance, self._residual), xp.cast(rows, self.z.dtype)

        def score(some: slice, out: Array) -> None:
            expected = tuple(np.repeat(part[some], len(rows), 0) for part in (self.z, self.D))
            out.flat = mapped(out.size, expected, np.tile(rows, (len(out), 1)))[0][0]

        return score
