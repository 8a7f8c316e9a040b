"""Run the `augmented` filter over tables: for a fit's gradient, and through a long diffuse start.

A `Diffuse` state takes n³ for each step, since it must say at each what is still unknown. A last
state, a likelihood and a smoother can ask that once, at the end. If the answer is not plain they
give up, and the filter's own steps take over.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np

from ..._arrays import Array, xp
from ..._arrays.desktop.table import Group, Table, beside, invariant
from ..._arrays.desktop.tree import Branch, flatten, unflatten
from ..._arrays.errors import KalmanError
from ..._engine import QUICK_RUN, BatchLoop, Engine, Engines, Fold, UntraceableError
from ..._filters.desktop.augmented import Arrays, Packet, ahead, behind, own_steps, split
from ..._filters.filter import Filter
from ...core.covariance import Estimate
from ...core.diffuse.augmented import Diffuse
from ...core.diffuse.unknown import SMALL
from ...core.forms import finalize
from ...core.roots import root_of, triangular
from ...core.soundness import DIGITS_AT_RISK
from ...core.state import State
from .. import views
from .run import Run
from .sinks import Fields, Sink

_BLOCK_ENTRIES, _LEAST_BLOCK = 1 << 21, 32  # of P in a block of steps, which then takes 32 MB
_WORTH_A_LOOP = 4096  # packets, after which a state that is determined goes on without X
_FAINT = "the readings show some unknown direction too faintly"


class Folded(NamedTuple):
    """The last state (s, 1, ...), the records (s, T, ...), and the engine with its reason."""

    state: Any
    records: Arrays
    how: tuple[Engine, str | None]


def folded(
    view: Fold,
    step: object,
    options: object,
    states: Sequence[object],
    table: Table,
    count: int = 1,
    backwards: bool = False,
    engines: Engines = QUICK_RUN,
) -> Folded | None:
    """A view over a table of `count` series; None if a check failed."""
    batch = BatchLoop([step], Group(np.arange(count), table), states, engines)
    *changes, records = batch.fold(view, options, [table], backwards)
    if changes:
        raise UntraceableError("its state changes in structure")
    if batch.failed.any():
        return None
    last = [np.broadcast_to(a, (count, *a.shape[1:])) for a in batch.states.arrays]
    found = unflatten(batch.states.spec, last), unflatten(records.spec, records.arrays)
    return Folded(*found, (batch.engine, batch.reason))


def as_table(packet: object, length: int) -> Table:
    """The table of a packet whose arrays have axes for series and steps."""
    spec, arrays = flatten(packet)
    return Table(flatten(unflatten(spec, [a[0, 0] for a in arrays]))[0], arrays, length)


def flagged(group: Group, is_prediction: bool) -> Table:
    """The group's table, of `Packet`s."""
    table, steps = group.table, group.table.length
    moves = np.arange(steps)[None] > 0 if is_prediction else None
    whole = beside(table, as_table(group.present, steps), as_table(moves, steps))
    return Table(cast(Branch, whole.spec)._replace(kind=Packet), whole.arrays, steps)


class LongStart(Run):
    """A run for the last state or the likelihood, which takes a long diffuse start whole."""

    def through(self, table: Table, records: Sink) -> None:
        if is_diffuse(self.state) and table.length:
            with suppress(UntraceableError, KalmanError), xp.quietly():
                passed = _Pass(self, self.state, table, False)
                state, total = passed.last(), passed.log_likelihood()
                records.add(total)
                self.state, self.count, self.looped = state, passed.count, passed.how
                table = table[passed.count :]
        super().through(table, records)


def is_diffuse(state: object) -> bool:
    return isinstance(state, State) and isinstance(state._given(), Diffuse)


def smoothed(run: Run, first: object, table: Table, names: views.Names) -> Arrays | None:
    """The smoothed fields of a large linear model, if they keep their digits. It ends the run."""
    with suppress(UntraceableError, KalmanError), xp.quietly():
        passed = _Pass(run, first, table, True)
        fields, state = passed.smoothed(names), passed.last()
        run.state, run.count, run.looped = state, passed.count, passed.how
        return fields
    return None


def _ahead(step: Filter, keeps: bool, state: Arrays, packet: Packet) -> tuple[Arrays, Arrays]:
    """The view forward, which may record the state that it leaves."""
    own_steps(step, packet.given)
    moved, record = ahead(step, False, state, packet)
    return moved, record | (moved if keeps else {})


def _behind(
    step: Filter, names: views.Names, later: Arrays, both: tuple[Packet, Arrays]
) -> tuple[Arrays, Arrays]:
    earlier, fields = behind(step, later, *both)
    return earlier, {name: fields[name] for name in names if name in fields}


class _Pass:
    """The way forward over `count` packets, a block at a time. It raises if it cannot be trusted.

    `R` is the triangle of the regression, with a last column for the innovations. `read` marks the
    β that any reading bears on. The others must each be one state, which then stays unknown.
    """

    def __init__(self, run: Run, first: object, table: Table, keeps: bool) -> None:
        self._run, self._first, start = run, _large(first), split(first)
        table, (n, k) = flagged(Group(np.zeros(1), table), start.is_prediction), start.U.shape
        self.state = {"x": start.x, "P": start.P, "X": start.U, "W": np.zeros((n, 1))}
        self.count, self._terms, R = 0, 0.0, np.zeros((k + 1, k + 1))
        self._blocks: list[tuple[Table, Arrays]] = []  # each with the state that it met
        while self.count < table.length:
            block = table[self.count :][: max(_LEAST_BLOCK, _BLOCK_ENTRIES // n**2)]
            self._blocks += [(block, self.state)] * keeps
            self.state, self._kept = self._fold(_ahead, keeps, self.state, block)
            E, e = self._kept["E"].reshape(-1, k), self._kept["e"].reshape(-1, 1)
            R = np.asarray(np.linalg.qr(np.vstack([R, np.hstack([E, e])]), "r"))
            self.count += block.length
            self._terms += self._kept["terms"].sum()
            run.advanced(block.length)
            if not keeps and self.count >= _WORTH_A_LOOP and R.any(0).all():
                break
        self.read = np.asarray(R[:, :-1].any(0))
        self.R = np.asarray(np.linalg.qr(R[:, np.append(self.read, True)], "r"))
        self._mix = np.zeros((k, len(self.R)))
        self._mix[self.read] = _solution(self.R)
        self._unread = ~self.read & start.U.any(0)

    def _fold(
        self, view: Callable[..., object], options: object, state: Arrays, block: Table
    ) -> tuple[Arrays, Arrays]:
        step, engines = self._run.model[1], self._run.engines
        done = folded(cast(Fold, view), step, options, [state], block, 1, view is _behind, engines)
        if done is None:
            raise KalmanError("a step has failed its checks")
        self.how = done.how
        return {name: part[0, 0] for name, part in done.state.items()}, done.records

    def log_likelihood(self) -> float:
        pivots, spent = abs(self.R.diagonal()), self.read.sum() * np.log(2 * np.pi)
        return float((spent - self._terms - pivots[-1] ** 2) / 2 - np.log(pivots[:-1]).sum())

    def last(self) -> State:
        """The filtered state, as the filter's own steps would carry it."""
        x, P, X = (self.state[name] for name in "xPX")
        if not isinstance(self._first, Diffuse):
            return Estimate(x.copy(), P.copy())
        columns, unknown = X @ self._mix, np.zeros_like(P)
        unknown[: self._unread.sum()] = self._unknown(X[None])[0].T
        root = triangular(np.vstack([root_of(P), columns[:, 1:].T]))
        return finalize(Diffuse(x + columns[:, 0], root, unknown, self._first.form))

    def _unknown(self, X: Array) -> Array:
        """The columns that stay unknown, of X (T, n, k)."""
        unknown = X[..., self._unread]
        is_plain = ((unknown != 0).sum(1) == 1).all() and np.isfinite(unknown).all()
        is_plain = is_plain and ((unknown != 0).sum(2) <= 1).all()
        xp.require(bool(is_plain), KalmanError, "what stays unknown is no set of states")
        return unknown

    def smoothed(self, names: views.Names) -> Arrays:
        """Each block is filtered again on the way back, so that only one is held at a time."""
        n, fields = len(self.state["x"]), Fields(self.count, backwards=True)
        later = {"R": np.zeros((n, len(self.R))), "N": np.zeros((n, n))}
        for block, before in reversed(self._blocks):
            is_last = before is self._blocks[-1][1]
            kept = self._kept if is_last else self._fold(_ahead, True, before, block)[1]
            unknown = np.asarray(self._unknown(kept["X"][0]).any(2))[None]
            kept |= {"mix": invariant(self._mix), "unknown": unknown}
            both = beside(block, as_table(kept, block.length))
            later, found = self._fold(_behind, names, later, both)
            spec = flatten({name: rows[0, 0] for name, rows in found.items()})[0]
            for room, rows in zip(fields.room(spec, block.length), found.values(), strict=True):
                room[...] = rows[0, ::-1]
            fields.commit(block.length)
        return fields.result()


def _solution(R: Array) -> Array:
    """The best β as a first column, and then a root of its covariance."""
    xp.require(xp.finite(R), KalmanError, _FAINT)
    sizes = np.linalg.svd(R[:-1, :-1], compute_uv=False)
    least = sizes.max(initial=0) * xp.epsilon(R) ** DIGITS_AT_RISK
    xp.require(xp.all(sizes > least), KalmanError, _FAINT)
    spread = np.linalg.inv(R[:-1, :-1])
    return np.hstack([spread @ R[:-1, -1:], spread])


def _large(prior: object) -> State:
    """The state itself, if it is large, flat and of real doubles, and holds no readings apart."""
    state = prior._given() if isinstance(prior, State) else None
    if not (isinstance(state, Estimate) or (isinstance(state, Diffuse) and not state._holds())):
        raise UntraceableError("its own steps keep more digits")
    if not (xp.is_plain(state.x) and state.x.ndim == 1 and len(state.x) > SMALL):
        raise UntraceableError("its own steps are as quick")
    return state
