"""Run the `augmented` filter over tables: for a fit's gradient, and through a long diffuse start.

A `Diffuse` state takes a dozen factorisations a step, to say with care what is still unknown. A
last state, a likelihood and a smoother can ask that once, at the end, and a scan can ask it more
cheaply. If the answer is not plain they give up, and the filter's own steps take over.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np

from ..._arrays import Array, roundoff, xp
from ..._arrays.desktop.table import Group, Table, beside, invariant
from ..._arrays.desktop.tree import Branch, flatten, unflatten
from ..._arrays.errors import KalmanError
from ..._engine import QUICK_RUN, BatchLoop, Engine, Engines, Fold, UntraceableError
from ..._filters.desktop.augmented import Arrays, Packet, ahead, behind, lines, own_steps, split
from ..._filters.desktop.collapsing import FAINT, GIVEN, filtering, unread
from ..._filters.filter import Filter
from ...core.covariance import Estimate
from ...core.diffuse.augmented import Diffuse
from ...core.diffuse.unknown import SMALL
from ...core.forms import finalize
from ...core.roots import gram, is_ill_conditioned, root_of, triangle, triangular
from ...core.soundness import DIGITS_AT_RISK
from ...core.state import State
from .. import views
from .run import Run
from .sinks import Fields, Sink

_BLOCK_ENTRIES, _LEAST_BLOCK = 1 << 21, 32  # of P in a block of steps, which then takes 32 MB
_WORTH_A_LOOP = 4096  # packets, after which a state that is determined goes on without X
_MOST_SEASONS = 8  # packets for each unknown direction, after which a start is not likely to end
_FEW = 8  # packets, which take about as long to filter as their block does to set up
_REGRESSION = "E", "e", "terms"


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
    last = [a if len(a) == count else a.repeat(count, 0) for a in batch.states.arrays]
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
    """A run that takes a long diffuse start whole."""

    def through(self, table: Table, records: Sink) -> None:
        view, first = self.model[0], self.count
        ways = (_Pass.filter, _Pass.beside_unseen) if view is views.fields else (_Pass.sum,)
        for way in ways:
            if is_diffuse(self.state) and (rest := table[self.count - first :]).length:
                try:
                    with xp.quietly():
                        way(passed := _Pass(self, self.state, rest), records)
                        self.looped = passed.how
                        # A likelihood is spared its last state, which takes as long as the pass.
                        if view is views.likelihood and passed.count == rest.length:
                            return
                        self.state, self.count = passed.last(), self.count + passed.count
                except (UntraceableError, KalmanError):
                    records.keep(self.count)
                    break
        super().through(table[self.count - first :], records)


def is_diffuse(state: object) -> bool:
    return isinstance(state, State) and isinstance(state._given(), Diffuse)


def smoothed(run: Run, first: object, table: Table, names: views.Names) -> Arrays | None:
    """The smoothed fields of a large linear model, if they keep their digits. It ends the run."""
    with suppress(UntraceableError, KalmanError), xp.quietly():
        (passed := _Pass(run, first, table)).onwards(True)
        fields, state = passed.smoothed(names), passed.last()
        run.state, run.count, run.looped = state, passed.count, passed.how
        return fields
    return None


def _ahead(step: Filter, keeps: bool, state: Arrays, packet: Packet) -> tuple[Arrays, Arrays]:
    """The view forward, which may record the state that it leaves."""
    own_steps(step, packet.given)
    moved, record = ahead(step, False, state, packet)
    return moved, record | moved if keeps else {name: record[name] for name in _REGRESSION}


def _filtered(
    step: Filter, names: views.Names | None, state: Arrays, packet: Packet
) -> tuple[Arrays, Arrays]:
    """The same, with the named fields."""
    moved, record = filtering(step, state, packet)
    names = *(names or views.usual(len(record["e"]))), *_REGRESSION
    return moved, {name: record[name] for name in names if name in record}


def _unseen(
    step: Filter, names: views.Names | None, state: Arrays, packet: Packet
) -> tuple[Arrays, Arrays]:
    """The view of the filter's own step on x and P, beside the unknown directions X."""
    motion, reading = lines(step, packet.given, state["x"])
    taken, X = (
        step._advance(Estimate(state["x"], state["P"]), packet.given),
        motion.Phi @ state["X"],
    )
    is_plain = xp.all(abs(reading.A) @ abs(X) == 0) & xp.all((X != 0).sum(0) == 1)
    xp.require(is_plain & xp.all((X != 0).sum(1) <= 1), KalmanError, FAINT)
    record, infinite = views.report(taken, names), np.where((X != 0).any(1), np.inf, 0)
    for name, unknown in ("P", np.diag(infinite)), ("variance", infinite):
        if name in record:
            record[name] = record[name] + unknown
    return state | {"x": taken.state.x, "P": taken.state.P, "X": X}, record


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

    def __init__(self, run: Run, first: object, table: Table) -> None:
        self._run, self._first, start = run, _large(first), split(first, is_checked=True)
        self._table, (n, k) = flagged(Group(np.zeros(1), table), start.is_prediction), start.U.shape
        self.state = {"x": start.x, "P": start.P, "X": start.U, "W": np.zeros((n, 1))}
        self.count, self._terms, self.R = 0, 0.0, np.zeros((k + 1, k + 1))
        self._is_unknown = start.U.any(0)
        self._blocks: list[tuple[Table, Arrays]] = []  # each with the state that it met

    def onwards(self, keeps: bool) -> None:
        """To the end; or unless it `keeps` its blocks, until another loop is worth compiling."""
        while self.count < self._table.length:
            before, block = self.state, self._take(_ahead, keeps, self._table.length)
            self._blocks += [(block, before)] * keeps
            if not keeps and self.count >= _WORTH_A_LOOP and self.R.any(0).all():
                break
        self._solve()

    def sum(self, records: Sink) -> None:
        """Onwards, with the log-likelihood as the one record."""
        self.onwards(False)
        pivots, spent = abs(self.R.diagonal()), self.read.sum() * np.log(2 * np.pi)
        total = (spent - self._terms - pivots[-1] ** 2) / 2 - np.log(pivots[:-1]).sum()
        if self.count < self._table.length:
            self.last()  # which may give up
        records.add(float(total))

    def filter(self, records: Sink) -> None:
        """To the end of the diffuse start, with the fields of each step."""
        names = cast("views.Names | None", self._run.model[2])
        if not {*GIVEN, "weights", "rejected"}.issuperset(names or ()):
            raise UntraceableError("only its own steps have those fields")
        k, spent = len(self.R) - 1, -1
        self.state |= {"W": self.state["X"], **unread(k)}
        while self.count < min(self._table.length, _MOST_SEASONS * k):
            self._take(_filtered, names, max(k - max(spent, 0), _FEW))
            records.extend({name: rows[0] for name, rows in self._kept.items() if name in GIVEN})
            before, spent = spent, k - round(self.state["open"].trace())
            if spent == k or before == spent == self.R[:, :-1].any(0).sum():
                break
        self._solve()

    def beside_unseen(self, records: Sink) -> None:
        """On with the fields, for as long as no reading bears on what is still unknown."""
        if is_ill_conditioned(cast(Diffuse, self._first).root, DIGITS_AT_RISK):
            raise UntraceableError("its own steps keep more digits")
        with suppress(KalmanError):
            while self.count < self._table.length:
                block = self._next(self._table.length)
                self.state, fields = self._fold(_unseen, self._run.model[2], self.state, block)
                records.extend({name: rows[0] for name, rows in fields.items()})
                self._run.advanced(block.length)
                self.count += block.length
        xp.require(self.count > 0, KalmanError, FAINT)
        self._solve()

    def _next(self, most: int) -> Table:
        size = max(_LEAST_BLOCK, _BLOCK_ENTRIES // len(self.state["x"]) ** 2)
        return self._table[self.count :][: min(most, size)]

    def _take(self, view: Callable[..., object], options: object, most: int) -> Table:
        """The next block, of up to the `most` packets."""
        block = self._next(most)
        self.state, self._kept = self._fold(view, options, self.state, block)
        E, e = self._kept["E"].reshape(-1, len(self.R) - 1), self._kept["e"].reshape(-1, 1)
        self.R = np.asarray(np.linalg.qr(np.vstack([self.R, np.hstack([E, e])]), "r"))
        self.count, self._terms = self.count + block.length, self._terms + self._kept["terms"].sum()
        self._run.advanced(block.length)
        return block

    def _solve(self) -> None:
        self.read = np.asarray(self.R[:, :-1].any(0))
        if not self.read.all():
            self.R = np.asarray(np.linalg.qr(self.R[:, np.append(self.read, True)], "r"))
        self._mix = np.zeros((len(self.read), len(self.R)))
        self._mix[self.read], evenness = _solution(self.R)
        # The sensors then see β's error as no more than their noise over the square of that.
        self._is_even = evenness**2 > xp.epsilon(self.R) ** DIGITS_AT_RISK
        self._unread = ~self.read & self._is_unknown

    def _fold(
        self, view: Callable[..., object], options: object, state: Arrays, block: Table
    ) -> tuple[Arrays, Arrays]:
        step, engines = self._run.model[1], self._run.engines
        done = folded(cast(Fold, view), step, options, [state], block, 1, view is _behind, engines)
        if done is None:
            raise KalmanError("a step has failed its checks")
        self.how = done.how
        return {name: part[0, 0] for name, part in done.state.items()}, done.records

    def last(self) -> State:
        """The filtered state, as the filter's own steps would carry it."""
        x, P, X = (self.state[name] for name in "xPX")
        if not isinstance(self._first, Diffuse):
            return Estimate(x.copy(), P.copy())
        columns, unknown = X @ self._mix, np.zeros_like(P)
        if self._is_even and not self._unread.any():
            return Estimate(x + columns[:, 0], xp.hermitian(P + gram(columns[:, 1:].T)))
        unknown[: self._unread.sum()] = self._unknown(X[None])[0].T
        factors = xp.eliminate(P, xp.diagonal(P) * roundoff(P))  # LAPACK's, if P is definite
        own = triangle(*factors) if factors else root_of(P)
        root = triangular(np.vstack([own, columns[:, 1:].T]))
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
            fields.extend({name: rows[0, ::-1] for name, rows in found.items()})
        return fields.result()


def _solution(R: Array) -> tuple[Array, float]:
    """The best β as a first column, and a root of its covariance; and 1 over R's condition."""
    xp.require(xp.finite(R), KalmanError, FAINT)
    sizes = np.linalg.svd(R[:-1, :-1], compute_uv=False)
    evenness = float(sizes[-1] / sizes[0]) if len(sizes) else 1.0
    xp.require(evenness > xp.epsilon(R) ** DIGITS_AT_RISK, KalmanError, FAINT)
    spread = np.linalg.inv(R[:-1, :-1])
    return np.hstack([spread @ R[:-1, -1:], spread]), evenness


def _large(prior: object) -> State:
    """The state itself, if it is large, flat and of real doubles, and holds no readings apart."""
    state = prior._given() if isinstance(prior, State) else None
    if not (isinstance(state, Estimate) or (isinstance(state, Diffuse) and not state._holds())):
        raise UntraceableError("its own steps keep more digits")
    if not (xp.is_plain(state.x) and state.x.ndim == 1 and len(state.x) > SMALL):
        raise UntraceableError("its own steps are as quick")
    return state
