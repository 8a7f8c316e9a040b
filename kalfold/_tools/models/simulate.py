"""Draw states and readings from the model that a filter assumes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Array, DType, Shape, adjoint, checks, xp
from ..._arrays.desktop.table import Table
from ..._arrays.errors import KalmanError
from ..._drivers import views
from ..._drivers.failures import locate
from ..._drivers.forecasting import planned
from ..._drivers.results.fields import Record
from ..._drivers.running.run import Run
from ..._drivers.running.sinks import Fields
from ..._drivers.sampling import Seed, generator, normal
from ..._drivers.sources import columns
from ..._drivers.sources.limits import limited
from ..._drivers.sources.tables import as_source
from ..._engine import Accumulator, Engine
from ..._filters.filter import Filter, require_filter
from ..._filters.priors import checked_state
from ..._filters.protocol.selecting import Selecting
from ...core.covariance import Estimate
from ...core.information import ExactError
from ...core.noise import Innovation, Noise, Transition
from ...core.roots import square_root
from ...core.state import FORMS, State

if TYPE_CHECKING:
    from ...core.state import Form

IS_PURE = False  # it draws random numbers
# The true x, and whether it is already that of the next reading.
Truth = tuple[Array, bool]


def simulate(
    step: Accumulator[object],
    packets: int | Iterable[object],
    prior: object,
    *,
    seed: Seed,
    engine: Engine | None = None,
    limit: int | None = None,
) -> tuple[Array, Array]:
    """True states x (T, n) and their readings z (T, b), drawn from the filter's own model.

    The first state moves on from a draw of the prior. `packets` is T, at most `limit` (10**7);
    or, if packets carry more than z, the packets, whose z is ignored and may be None. `seed` is
    whatever `numpy.random.default_rng` takes. Readings with fewer entries than others are padded
    with NaN.

    >>> import kalfold as kf
    >>> doubling = kf.kalman_linear(Phi=2, Xi=0, A=10, Z=1)
    >>> x, z = simulate(doubling, 3, (1, 0), seed=0)
    >>> x[:, 0], z[:, 0].round(-1)
    (array([2., 4., 8.]), array([20., 40., 80.]))
    """
    step, arrived = require_filter(step, "simulate"), False
    if isinstance(prior, State) and prior._is_prediction:
        prior, arrived = vars(prior)["prior"], True
    packets, random, sink = planned(step, packets, "packets", limit), generator(seed), Fields()
    source = limited(as_source(step, packets), limit, sink)
    stream = map(source.packet, range(source.length)) if isinstance(source, Table) else iter(source)
    if not (head := list(islice(stream, 1))):
        nothing = views.empty(checked_state(prior), ("x", "expected"), step)
        return nothing["x"], nothing["expected"]
    with xp.quietly():
        x, m, like = _start(step, head[0], prior, arrived, random)

    def normals() -> Iterator[Array]:
        while True:
            yield normal(random, (m + len(like),), like)

    if isinstance(source, Table):
        source = as_source(
            None, columns(packets, normal(random, (source.length, m + len(like)), like))
        )
    else:  # never read ahead, since its source may change the model between packets
        source = zip(chain(head, stream), normals())
    Run(_drawn, _Disturbed(step, m), None, engine, (x, arrived)).over(source, sink)
    x, z, *wider = sink.result().values()
    for factors in wider:
        z += (np.nan_to_num(factors) @ normal(random, (len(z), factors.shape[2], 1), z))[..., 0]
    return x, z


def _start(
    step: Filter, packet: object, prior: object, arrived: bool, random: np.random.Generator
) -> tuple[Array, int, Array]:
    """A draw of the prior, the size of its P, and a reading: only a step tells its shape."""
    try:
        step, packet = step._select(packet)
        try:
            state = _drawable(step)._start(prior)
        except ExactError:  # the form cannot carry it, but it can be drawn from
            state = checked_state(prior)
        if not state._determined():
            raise KalmanError("simulate draws from the prior, so it must be (x, P), not diffuse")
        x, P = np.asarray(state.x), np.atleast_2d(state.P)
        trial = packet, np.zeros(len(P), x.dtype)
        like = _drawn(_Disturbed(step, len(P)), None, (x, arrived), trial)[1]["z"]
    except KalmanError as error:
        locate(error, 0, prior)
        raise
    return _scattered(step, x.astype(like.dtype), P, normal(random, (len(P),), like)), len(P), like


def _drawable(step: Filter) -> Filter:
    if step._carries.keys() - {"fields"}:
        raise KalmanError("simulate needs one linear, extended or unscented filter")
    return step


class _Known(Estimate):
    """An x with no doubt, which every form can carry and no reading moves. Once predicted, its P is
    the noise that x is still to get."""

    __slots__ = ()
    _forms: tuple[Form, ...] = FORMS
    _collapses = False

    def _predict(self, motion: Transition) -> State:
        return _Known(motion.x, motion.Xi.matrix())

    def _correct(
        self, A: Array, z: Array, seen: Array, Z: Noise, form: Form
    ) -> tuple[State, Innovation]:
        nothing = xp.full((), 0.0, z)
        return self, Innovation(z, lambda: A @ self.x, Z.matrix, lambda: (nothing,) * 3)

    def _recast(self, shape: Shape | None = None, dtype: DType | None = None) -> _Known:
        return _Known(*super()._recast(shape, dtype))


class _Disturbed(Selecting):
    """A filter whose packet comes with standard normals: m for Xi, then those for Z."""

    def __init__(self, step: Filter, m: int) -> None:
        self.step, self.m = step, m

    def _select(self, given: Any) -> tuple[Filter, object]:
        step, packet = self.step._select(given[0])
        return self if step is self.step else _Disturbed(step, self.m), (packet, given[1])

    def _with_reading(self, packet: object, z: object = None) -> object:
        raise KalmanError("its packets end in normals, not in a reading")


def _scattered(step: Filter, x: Array, covariance: Array, normals: Array) -> Array:
    away, chart = adjoint(square_root(covariance)) @ normals, step._chart(_Known(x, covariance))
    moved = x.reshape(-1) + away if chart is None else chart.add(x.reshape(-1), away)
    return checks.finite(moved, "the simulated x").reshape(x.shape)


def _drawn(disturbed: Any, _: None, truth: Truth, given: object) -> tuple[Truth, Record]:
    """A view for the next x and z.

    For a reading with more entries than there are normals, it records the rest of Z's factor.
    """
    (x, arrived), (selected, (packet, normals)) = truth, disturbed._select(given)
    step, m = _drawable(selected.step), selected.m
    packet, certain = step._with_reading(packet), xp.full((m, m), 0.0, x)
    if not arrived:
        moved = step._predict(_Known(x, certain), packet)[0]
        if len(Xi := checks.matrix(moved.P, "P")) != m:
            raise KalmanError("simulate needs a state that keeps its size")
        x = _scattered(step, moved.x, Xi, normals[:m])
    taken = step._update(_Known(x, certain), packet)
    if taken.innovation.density is not None:
        raise KalmanError("simulate draws Gaussian readings, but this filter's are not")
    x, z = taken.state.x, taken.innovation.expected()
    record, b = {"x": x.reshape(-1), "z": z}, min(len(z), len(normals) - m)
    if len(z):
        factor = adjoint(square_root(taken.innovation.D()))
        if len(factor) != len(z):
            raise KalmanError("simulate adds noise to z, so residual must have as many entries")
        record["z"] = z + factor[:, :b] @ normals[m : m + b] if b else z
        record |= {"wider": factor[:, b:]} if b < len(z) else {}
    return (x, False), record
