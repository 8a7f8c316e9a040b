"""One filter for many targets at once, whose number may change from frame to frame."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from ..._arrays import Array, checks, column, xp
from ..._arrays.desktop.cache import cached_property
from ..._arrays.desktop.matching import by_sensor
from ..._arrays.desktop.tree import is_numeric
from ..._arrays.errors import BreakdownError, KalmanError
from ..._engine import UntraceableError, tracing
from ...core.conversions import as_root
from ...core.forms import finalize
from ...core.implicit import Implicit
from ...core.mixture import Mixture
from ...core.roots import column_squares
from ...core.state import State
from ..expected import Expected, selected, whitening
from ..seam import Filter, Halves, Step, require_filter
from ..wrappers.wrapper import Wrapper
from .mapped import Mapped, Results, floats
from .news import News, Retold, news_of
from .scores import Expectations

if TYPE_CHECKING:
    from ..._engine import View
    from ..seam import Motion, Prior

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
    if inner._lacks:
        raise KalmanError(_MORE_THAN_A_PAIR % inner._innermost()._recipe[0])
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

    def _arguments(self) -> dict[str, object]:
        return {"x": self.x, "P": self._P}


class Batched(Filter[Batch]):
    _untraceable = "batched compiles one track's step, and runs that over the tracks of each packet"
    _lacks = "one track, but batched has many: use smooth_many, or smooth each"

    def __init__(self, step: Filter) -> None:
        self.step = step
        self._recipe = "batched", {"step": step}
        self._views: dict[View[Results], Mapped] = {}

    def _within(self, wrapper: Wrapper) -> Filter:
        return Batched(wrapper._around(self.step))

    def _start(self, prior: object) -> Batch:
        if tracing.get() is not None:
            raise UntraceableError(self._untraceable)
        return _checked(prior)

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
        z = floats(by_sensor(self, packet), "z")
        if (z.shape == (0,) and not count) or (not z.ndim and np.isnan(z)):
            return None
        if z.shape[:1] != (count,):
            raise KalmanError(
                f"z has shape {z.shape}, but there are {count} tracks, so z must be ({count}, b), "
                "with a row of NaN for a track that has no reading"
            )
        return z

    def _run(
        self, view: View[Results], state: Batch, packet: object, reads: bool
    ) -> Results | None:
        mapped = self._views.get(view) or self._views.setdefault(view, Mapped(view, self.step))
        x, P = state.x, state._P
        return mapped(len(x), (x, P if P.ndim else P[()]), self._packet(packet, len(x), reads))

    def _reading(self, packet: object) -> object:
        if isinstance(packet, tuple) and not self._is_bare:
            return self._reading(packet[-1])
        return packet

    def _with_reading(self, packet: object, z: object = None) -> object:
        if isinstance(packet, tuple) and not self._is_bare:
            return *packet[:-1], self._with_reading(packet[-1], z)
        return z

    # An engine could add nothing to `Mapped`, and costs more than a few tracks do.
    def _call(self, state: object, packet: object) -> Batch:
        return self._call_update(self._call_predict(state, packet), packet)

    def _call_predict(self, state: object, packet: object) -> State:
        if _is_plain(state):
            return self._predict(state, packet)[0]
        return self._prediction(self._state_from(state), packet)[1]

    def expect(self, state: Prior, packet: object = None) -> Expected:
        """What the predicted tracks expect: `.z` (S, b), `.D` (S, b, b) and `.nis(readings)`."""
        return self._expect(
            state if _is_plain(state) else self._state_from(state, predicts=False), packet
        )

    def _call_update(self, state: object, packet: object) -> Batch:
        """The update without the innovation, which only a driver wants."""
        batch = _checked(state if _is_plain(state) else self._state_from(state, predicts=False))
        return _state(self._run(_updated, batch, packet, True), batch)

    def _predict(self, state: State, packet: object) -> tuple[State, Motion]:
        batch = _checked(state)
        return _state(self._run(_predicted, batch, packet, False), batch), lambda: None

    def _update(self, state: State, packet: object) -> Step:
        results = self._run(_reported, batch := _checked(state), packet, True)
        (_, _, rejected, *news), is_gated = results or (_nothing(2, 3, 1, 2, 2, 3, 1, 1, 1), False)
        innovation = Retold(News(*news))
        return Step(_state(results, batch), batch, innovation, None, rejected if is_gated else None)

    def _expect(self, state: State, packet: object) -> Expected:
        results = self._run(_expected, _checked(state), packet, False)
        (z, D, W), residual = results or (_nothing(2, 3, 3), None)
        return Expectations(z, D, W, residual, self)


def _is_plain(state: object) -> TypeGuard[State]:
    return type(state) in (Batch, tuple) and tracing.get() is None


def _checked(prior: object) -> Batch:
    """The shapes are checked here, and each track's numbers by its own step."""
    if type(prior) is Batch:
        prior = prior.x, prior._P
    elif type(prior) is not tuple or len(prior) != 2:
        prior = checks.pair(tuple(prior) if isinstance(prior, State) else prior)
    x, P = floats(prior[0], "x"), floats(prior[1], "P")
    if x.ndim != 2:
        raise KalmanError(f"x has shape {x.shape}, but must be (S, n), a row for each track")
    if P.ndim and (P.ndim != 3 or len(P) != len(x)):
        raise KalmanError(
            f"P has shape {P.shape}, but x has {x.shape}, so P must be a number or "
            f"({len(x)}, n, n), a matrix for each track"
        )
    return Batch(x, P)


def _field(field: object, count: int) -> object:
    """A field of the packet other than z. Whole numbers stay whole, since they may be indices."""
    if isinstance(field, tuple):
        return tuple(_field(part, count) for part in field)
    if field is None or isinstance(field, str | int | float | complex):
        return field
    array = np.asarray(field)
    if array.dtype == object and not array.ndim:
        raise KalmanError(f"the packet holds {field!r}: to share that, put batched inside varying")
    array = array if is_numeric(array.dtype) else floats(field, "the packet")
    if array.ndim and len(array) != count:
        raise KalmanError(
            f"the packet holds an array of shape {array.shape}, but there are {count} tracks, and "
            "an array must have a row for each. To share one, put batched inside varying"
        )
    return array if array.ndim else array[()]


def _nothing(*axes: int) -> list[Array]:
    return [np.empty((0,) * count) for count in axes]


def _state(results: Results | None, before: Batch) -> Batch:
    if results:
        return Batch(*results[0][:2])
    x, P = before
    return Batch(x.copy(), P.copy() if P.ndim else np.empty((0, *x.shape[1:] * 2), x.dtype))


def _pair(state: State) -> tuple[Array, Array]:
    if isinstance(state, Mixture) or not state._parts:
        raise KalmanError(_MORE_THAN_A_PAIR % f"a {type(state._given()).__name__}")
    state = finalize(state)
    if state._provisional:  # only a root holds this P in full; a third of the digits must do
        root = as_root(state).root
        kept = xp.squared(xp.diagonal(root)) >= column_squares(root) * xp.epsilon(root) ** 0.7
        problem = "P is too wide to be held as a matrix: start the track with smaller variances"
        xp.require(xp.all(kept), BreakdownError, problem)
    return state.x, state.P


def _predicted(step: Filter, _: None, prior: object, packet: object) -> Results:
    step, state, packet = selected(step, prior, packet)
    return _pair(step._predict(state, packet)[0]), None


def _updated(step: Filter, _: None, prior: object, packet: object) -> Results:
    step, state, packet = selected(step, prior, packet)
    return _pair(step._update(state, packet).state), None


def _reported(step: Filter, _: None, prior: object, packet: object) -> Results:
    step, state, packet = selected(step, prior, packet)
    taken = step._update(state, packet)
    rejected = np.array(False) if taken.rejected is None else taken.rejected
    return (*_pair(taken.state), rejected, *news_of(taken.innovation)), taken.rejected is not None


def _expected(step: Filter, _: None, prior: object, packet: object) -> Results:
    """z, D, and the matrix that takes a reading with a 1 after it to a white innovation."""
    step, state, packet = selected(step, prior, packet)
    news = step._update(state, packet).innovation
    z, D = news.expected(), news.D()
    W = whitening(D)
    return (z, D, xp.concatenate([W, column(-(W @ z))], 1)), news.residual
