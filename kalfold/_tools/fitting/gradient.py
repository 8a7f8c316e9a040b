"""The likelihood of a linear model, and its exact gradient at one cost for all its parameters.

`score` gives the derivative by the matrices, and a trace of `build` gives theirs by the parameters.
A model that never changes needs that once, and has it by differences if it cannot be traced or is
near a switch. A model that varies is built, with its slopes, inside the loop that goes back.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.matching import prior_names
from ..._arrays.desktop.table import beside, invariant
from ..._arrays.desktop.tree import flatten, unflatten
from ..._drivers.running.augmented import as_table, flagged, folded
from ..._drivers.running.run import start as begun
from ..._drivers.sources.each import Each
from ..._drivers.sources.series import Series
from ..._engine import (
    Dependence,
    Fold,
    UntraceableError,
    gradient,
    trace,
    trust,
)
from ..._filters.desktop.augmented import (
    MATRICES,
    Arrays,
    Packet,
    Split,
    ahead,
    matrices,
    split,
    ungated,
)
from ..._filters.filter import Filter, require_filter
from .parameters import Parameters, Shapes, named
from .score import DiffuseRegression, back

# Differences keep nothing, so the way back may keep only this many numbers for each parameter.
_MOST_KEPT, _MOST_COUNTED = 10_000_000, 20
# For so few parameters, differences of a prior take less time than its trace, which has loops.
_FEW = 4
_STEP = 1e-5  # of differences, in the coordinates of the search

Names = tuple[str, ...]
Sums = tuple[Arrays, Arrays]  # what the way back carries, and the derivatives so far


@dataclass
class Maker:
    """The user's functions, each None if it is not wanted, and the shapes of what they take."""

    build: Callable[..., object] | None
    prior: Callable[..., object] | None
    shapes: Shapes
    n: int
    _holds_arrays = True

    def arrays(self, values: Any, packet: object) -> Arrays:
        """The packet's matrices, and the prior's x and P."""
        found: Arrays = {}
        if self.build is not None:
            step = require_filter(self.build(**named(self.shapes, values)), "fit")
            found |= matrices(step, packet, self.n)
        if self.prior is not None:
            start = split(self.prior(**named(self.shapes, values)))
            found |= {"x": start.x, "P": start.P}
        return found


def _moving(maker: Maker, values: Array, packet: object) -> Names:
    """The matrices that depend on the parameters. It must be traced."""
    return Dependence(lambda x: maker.arrays(x, packet), values).moving()


def _weighed(values: Array, steps: Array, maker: Maker, packet: object, weights: Arrays) -> object:
    """A function of the parameters whose gradient, where the weights hold, is the likelihood's."""
    found = Dependence(lambda x: maker.arrays(x, packet), values)
    found.require_smooth(weights, steps)
    with trust():
        return sum(np.sum(found.arrays[name] * weight) for name, weight in weights.items())


def _back_fixed(
    step: Filter, _: None, state: Sums, both: tuple[Packet, Arrays]
) -> tuple[Sums, tuple[()]]:
    """The view that sums the derivatives by the matrices."""
    (later, sums), (packet, kept) = state, both
    earlier, by = back(matrices(step, packet.given, len(later["N"])), later, kept, packet)
    return (earlier, {name: total + by[name] for name, total in sums.items()}), ()


def _back_varying(
    maker: Maker, moving: Names, state: Sums, both: tuple[Packet, Arrays]
) -> tuple[Sums, tuple[()]]:
    """The view that sums the derivatives by the parameters."""
    (later, sums), (packet, kept) = state, both
    with trust():
        model = Dependence(lambda x: maker.arrays(x, packet.given), kept["values"])
        model.require_smooth(moving, kept["steps"])
        earlier, by = back(model.arrays, later, kept, packet)
        total = model.chained({name: by[name] for name in moving}, sums["values"])
    return (earlier, {"values": total}), ()


class Gradient:
    """For one `build` and its series. It raises UntraceableError for a model it cannot take."""

    def __init__(
        self,
        build: Callable[..., object],
        prior: object,
        parameters: Parameters,
        series: Series,
        sample: tuple[Array, object, object],
    ) -> None:
        values, step, start = sample
        if isinstance(step, Each) or (callable(prior) and isinstance(start, Each)):
            raise UntraceableError("each series has a model of its own")
        self._parameters, self._series = parameters, series
        self._groups = series.groups(step)
        if not self._groups:
            raise UntraceableError("there are no packets")
        for names in filter(None, set(map(prior_names, series.spread(start, "prior")))):
            places = dict(zip(names, range(len(names)), strict=True))
            met = begun(require_filter(step, "fit"), (places, 1), self._groups[0].table)
            if not np.array_equal(getattr(met, "x", ()), list(places.values())):
                raise UntraceableError("the prior names the states in another order than the model")
        self._starts = self._split(start)
        self._unknown, n = self._starts[0].U, len(self._starts[0].x)
        if len({(start.is_prediction, start.U.shape) for start in self._starts}) > 1:
            raise UntraceableError("the priors differ in kind")
        self._tables = [flagged(group, self._starts[0].is_prediction) for group in self._groups]
        step, packet = require_filter(step, "fit"), self._groups[0].table.packet(0)
        inner, own = ungated(step, packet)
        is_fixed = own is packet and inner._is_fixed
        self._shapes = {name: M.shape for name, M in matrices(step, packet, n).items()}
        self.is_gated = (chosen := step._select(packet)[0]) is not chosen._ungated()
        self._packet = step._with_reading(packet, np.zeros(self._shapes["z"]))

        self._maker = maker = Maker(build, None, parameters.shapes, n)
        spec = flatten((maker, values, packet))[0]
        traced = trace(_moving, spec, live=True)
        self.reason = "" if traced.program else traced.reason  # why build is differenced
        if traced.program:
            self._moving: Names = unflatten(traced.result, [])
        elif is_fixed and inner._reading(packet) is packet:  # so it has no u
            self._moving = MATRICES[1:]
        else:
            raise UntraceableError(traced.reason)
        self._is_fixed = is_fixed and "push" not in self._moving
        self._makers = [maker] * (self._is_fixed and bool(self._moving))
        self._makers += [Maker(None, prior, parameters.shapes, n)] if callable(prior) else []

        (b,), k = self._shapes["z"], self._unknown.shape[1]
        self._keeps = "Phi" in self._moving or "A" in self._moving
        width = b * (n + b + 4 * k) + n * (n + 4 * k) * self._keeps
        if width * series.lengths.sum() > _MOST_KEPT * min(len(values), _MOST_COUNTED):
            raise UntraceableError("the way back would take too much memory")
        if b > 4 * n * len(values) + 8:  # the filter collapses them, but the way back cannot
            raise UntraceableError("with so many sensors, differences are the faster")

    def _split(self, prior: object) -> list[Split]:
        return list(map(split, self._series.spread(prior, "prior")))

    def likelihood(self, step: object, prior: object) -> list[DiffuseRegression] | None:
        """The way forward for each group of series; None where it cannot be trusted."""
        self._step, self._found = require_filter(step, "fit"), []
        if self._makers and self._makers[-1].prior:
            self._starts = self._split(prior)
            if not np.array_equal(self._starts[0].U, self._unknown):
                return None
        for group, table in zip(self._groups, self._tables, strict=True):
            starts = (self._starts[1:] and [self._starts[s] for s in group.places]) or self._starts
            first = [{"x": s.x, "P": s.P, "X": s.U, "W": s.U} for s in starts]
            done = folded(ahead, self._step, self._keeps, first, table, len(group.places))
            if done is None or not np.isfinite(
                done.records["E"].sum() + done.records["design"].sum()
            ):
                return None
            self._found.append(DiffuseRegression(done.records))
        return self._found if np.isfinite([found.marginal for found in self._found]).all() else None

    def at(self, place: Array) -> Array:
        """The gradient by the coordinates, where `likelihood` was last found; NaN if none."""
        values, n, k = self._parameters.values(place), *self._unknown.shape
        names = self._moving if self._is_fixed else ()
        zeros: Arrays = {name: np.zeros(self._shapes[name]) for name in names}
        zeros = zeros if self._is_fixed else {"values": np.zeros(len(values))}
        last = {"R": np.zeros((n, 1 + k)), "N": np.zeros((n, n)), "S": np.zeros((n, k))}
        how: tuple[Fold, object, object] = _back_varying, self._maker, self._moving
        how = (_back_fixed, self._step, None) if self._is_fixed else how
        weights: Arrays = {}
        slopes = self._parameters.slopes(place)
        point = {"values": invariant(values), "steps": invariant(_steps(slopes))}
        for found, table in zip(self._found, self._tables, strict=True):
            kept = found.kept() | ({} if self._is_fixed else point)
            both = beside(table, as_table(kept, table.length))
            done = folded(*how, [(last, zeros)], both, len(kept["F"]), backwards=True)
            if done is None:
                return place * np.nan
            first, sums = done.state
            R = first["R"]
            sums |= {"x": R[..., 0], "P": (R @ R.mT - first["N"]) / 2}
            weights = {name: weights.get(name, 0) + M.sum((0, 1)) for name, M in sums.items()}

        total: Array = weights.get("values", values * 0) @ slopes
        for maker in self._makers:
            own = {name: weights[name] for name in (names if maker.build else "xP")}
            total += self._chained(maker, place, own, slopes)
        return total

    def _chained(self, maker: Maker, place: Array, weights: Arrays, slopes: Array) -> Array:
        """The gradient by the coordinates, from the one by the maker's matrices."""
        values = self._parameters.values
        if maker.build or len(place) > _FEW:
            with suppress(UntraceableError):
                others = _steps(slopes), maker, self._packet, weights
                return gradient(_weighed, values(place), *others) @ slopes

        def change(step: Array) -> float:
            up, down = (maker.arrays(values(place + h), self._packet) for h in (step, -step))
            return sum(np.vdot(up[name] - down[name], w) for name, w in weights.items())

        return np.array([change(step) / (2 * _STEP) for step in np.eye(len(place)) * _STEP])


def _steps(slopes: Array) -> Array:
    """How far differences would move each value."""
    return np.asarray(abs(slopes).sum(1) * _STEP)
