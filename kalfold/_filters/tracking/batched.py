"""One filter for many targets at once, whose number may change from frame to frame."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from ..._arrays import Array, column, xp
from ..._arrays.desktop.cache import cached_property
from ..._arrays.desktop.matching import by_sensor
from ..._arrays.desktop.tree import is_numeric
from ..._arrays.errors import BreakdownError, KalmanError
from ..._engine import Map, Results, UntraceableError, tracing
from ...core.conversions import as_root
from ...core.forms import finalize
from ...core.mixture import Mixture, flattened
from ...core.noise import Innovation
from ...core.roots import column_squares
from ...core.state import State
from ..carried import require_carried
from ..desktop.runners import Runner, kept_by
from ..filter import Filter, Halves, Step, require_filter
from ..protocol.expected import Expected, selected, whitening
from .batch import Batch, Shared, checked, floats
from .news import News, Retold, news_of
from .scores import Expectations

if TYPE_CHECKING:
    from ..._engine import View
    from ..filter import Motion, Prior

_MORE_THAN_A_PAIR = "batched carries just x and P for each track, but %s needs more"


def batched(step: Halves[State]) -> Filter[Batch]:
    """The filter `step` for S tracks at once. Its state is `(x, P)`, of (S, n) and (S, n, n).

    Its packet is z (S, b), with a row of NaN for a track that has no reading. S may be 0, and may
    change between calls at no cost. `expect` gives `.z` (S, b), `.D` (S, b, b), and `.nis` of
    readings (M, b) as (S, M). If the packet of `step` has more fields, such as `(dt, z)`, a number
    or `shared(array)` is for all the tracks, and an array has a row for each.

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
    return Batched(require_filter(step, "batched"))


class Batched(Filter[Batch]):
    _untraceable = "batched compiles one track's step, and runs that over the tracks of each packet"

    @property
    def _carries(self) -> dict[str, str]:  # type: ignore[override]
        instead = "one track, but batched has many: put it inside batched, or use smooth_many"
        return {"tracks": instead} | self.step._carries

    def __init__(self, step: Filter) -> None:
        require_carried(step, "batched", "mixture", "own motion")
        self.step = step
        self._recipe = "batched", {"step": step}

    def _within(self, wrap: Callable[[Filter], Filter]) -> Filter:
        return Batched(wrap(self.step))

    def _start(self, prior: object) -> Batch:
        if tracing.get() is not None:
            raise UntraceableError(self._untraceable)
        return checked(prior)

    @cached_property
    def _is_bare(self) -> bool:
        """Whether a track's packet is just z, so that a tuple is no list of fields."""
        try:
            return self.step._select(None)[0]._reading(None) is None
        except KalmanError:
            return False

    def _packet(self, packet: object, count: int, reads: bool) -> object:
        """The packet as `Map` takes it, with a gap for its z unless it `reads`."""
        if isinstance(packet, tuple) and packet and not self._is_bare:
            fields = [_field(field, count) for field in packet[:-1]]
            return (*fields, self._packet(packet[-1], count, reads))
        if not reads or packet is None:
            return None
        if isinstance(packet, list) and any(row is None for row in packet):
            gap = np.full(next((np.shape(row) for row in packet if row is not None), ()), np.nan)
            packet = [gap if row is None else row for row in packet]
        if isinstance(packet, Shared):
            packet = np.broadcast_to(packet.array, (count, *packet.array.shape))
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
        count = len(state.x)
        return self._mapped(view)(count, state._rows(), self._packet(packet, count, reads))

    def _mapped(self, view: View[Results]) -> Map:
        return kept_by(self, view, lambda engines: Map(Runner(view, self.step, None, engines)))

    def _reading(self, packet: object) -> object:
        if isinstance(packet, tuple) and not self._is_bare:
            return self._reading(packet[-1])
        return by_sensor(self, packet)

    def _with_reading(self, packet: object, z: object = None) -> object:
        if isinstance(packet, tuple) and not self._is_bare:
            return *packet[:-1], self._with_reading(packet[-1], z)
        return z

    # An engine could add nothing to `Map`, and costs more than a few tracks do.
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
        batch = checked(state if _is_plain(state) else self._state_from(state, predicts=False))
        return _state(self._run(_updated, batch, packet, True), batch)

    def _predict(self, state: State, packet: object) -> tuple[State, Motion]:
        batch = checked(state)
        return _state(self._run(_predicted, batch, packet, False), batch), lambda: None

    def _update(self, state: State, packet: object) -> Step:
        results = self._run(_reported, batch := checked(state), packet, True)
        arrays, (end, is_gated) = results or (_nothing(1, 2, 2, 3, 1, 1, 1), (None, False))
        after, news = _state(results and (arrays[end:], None), batch), News(*arrays[1:end])
        return Step(after, batch, Retold(news), None, arrays[0] if is_gated else None)

    def _expect(self, state: State, packet: object) -> Expected:
        results = self._run(_expected, checked(state), packet, False)
        (z, D, W), (residual, is_gaussian) = results or (_nothing(2, 3, 3), (None, True))

        def exactly(z: object) -> Innovation:
            return self._update(state, self._with_reading(packet, z)).innovation

        return Expectations(z, D, W, residual, self, exactly, is_gaussian)

    def mix(self, states: Sequence[Prior], weights: object, packet: object = None) -> Batch:
        """For each track, one state in the place of K `states`, by its row of weights (S, K)."""
        batches, shares = [checked(state) for state in states], floats(weights, "weights")
        count = len(shares) if shares.ndim else 0
        if {(len(batch.x), len(batches)) for batch in batches} != {shares.shape}:
            sizes = [len(batch.x) for batch in batches]
            raise KalmanError(
                f"weights has shape {shares.shape} and the states have {sizes} tracks, but weights "
                "must be (S, K), for K states of S tracks each"
            )
        rows, given = tuple(batch._rows() for batch in batches), self._packet(packet, count, False)
        return _state(self._mapped(_mixed)(count, (rows, shares), given), batches[0])


def _is_plain(state: object) -> TypeGuard[State]:
    return type(state) in (Batch, tuple) and tracing.get() is None


def _field(field: object, count: int) -> object:
    """A field of the packet other than z. Whole numbers stay whole, since they may be indices."""
    if isinstance(field, tuple):
        return tuple(_field(part, count) for part in field)
    if field is None or isinstance(field, str | int | float | complex | Shared):
        return field
    array = np.asarray(field)
    if array.dtype == object and not array.ndim:
        raise KalmanError(f"the packet holds {field!r}: to share that, put batched inside varying")
    array = array if is_numeric(array.dtype) else floats(field, "the packet")
    if array.ndim and len(array) != count:
        raise KalmanError(
            f"the packet holds an array of shape {array.shape}, but there are {count} tracks, and "
            "an array must have a row for each. To share one, give shared(array)"
        )
    return array if array.ndim else array[()]


def _nothing(*axes: int) -> list[Array]:
    return [np.empty((0,) * count) for count in axes]


def _state(results: Results | None, before: Batch) -> Batch:
    if results:
        return Batch._of(results[0])
    x, P, *models = (array.copy() for array in before._arrays())
    return Batch._of((x, P if P.ndim else np.empty((0, *x.shape[1:] * 2), x.dtype), *models))


def _track(step: Filter, row: Any, packet: object) -> tuple[Filter, State, object]:
    """One track's filter, state and packet, from its row of a Batch."""
    if len(row) == 2:
        return selected(step, row, packet)
    step, packet = step._select(packet)
    if "mixture" in step._carries:
        return selected(step, Mixture(*row, "joseph"), packet)  # type: ignore[call-arg]
    return selected(step, row[:2], packet)


def _row(state: State) -> tuple[Array, ...]:
    """What a Batch holds of one track's state."""
    if not isinstance(state, Mixture):
        return _pair(state)
    spreads = state.spreads
    if state.form == "sqrt":
        spreads = flattened([_pair(each, True)[1] for each in state.states])
    return state.x, state.P, state.log_weights, state.means, spreads


def _pair(state: State, may_be_wide: bool = False) -> tuple[Array, Array]:
    if not state._parts:
        raise KalmanError(_MORE_THAN_A_PAIR % f"a {type(state._given()).__name__}")
    state = finalize(state)
    # Only a root holds such a P in full, and a third of the digits must do.
    if state._provisional or may_be_wide:
        root = as_root(state).root
        kept = xp.squared(xp.diagonal(root)) >= column_squares(root) * xp.epsilon(root) ** 0.7
        problem = "P is too wide to be held as a matrix: start the track with smaller variances"
        xp.require(xp.all(kept), BreakdownError, problem)
    return state.x, state.P


def _predicted(step: Filter, _: None, prior: object, packet: object) -> Results:
    step, state, packet = _track(step, prior, packet)
    return _row(step._predict(state, packet)[0]), None


def _updated(step: Filter, _: None, prior: object, packet: object) -> Results:
    step, state, packet = _track(step, prior, packet)
    return _row(step._update(state, packet).state), None


def _mixed(step: Filter, _: None, given: tuple[Sequence[object], Array], packet: object) -> Results:
    rows, weights = given
    return _row(step.mix([_track(step, row, packet)[1] for row in rows], weights, packet)), None


def _reported(step: Filter, _: None, prior: object, packet: object) -> Results:
    step, state, packet = _track(step, prior, packet)
    taken = step._update(state, packet)
    rejected = np.array(False) if taken.rejected is None else taken.rejected
    news = news_of(taken.innovation, xp.is_complex(state._vector()))
    told = [rejected, *(part for part in news if part is not None)]
    return (*told, *_row(taken.state)), (len(told), taken.rejected is not None)


def _expected(step: Filter, _: None, prior: object, packet: object) -> Results:
    """z, D, and the matrix that takes a reading with a 1 after it to a white innovation."""
    step, state, packet = _track(step, prior, packet)
    news = step._update(state, packet).innovation
    z, D = news.expected(), news.D()
    W = whitening(D)
    return (z, D, xp.concatenate([W, column(-(W @ z[: len(W)]))], 1)), (
        news.residual,
        not news.density,
    )
