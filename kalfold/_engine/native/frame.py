"""What every kernel shares: its signature, where its arrays lie, and its loop over series.

    i64 kernel(ptr table, i64 first, i64 last, i64 start, i64 stop, ptr failed)

It runs steps `start` to `stop` of series `first` to `last`. The table has a row for the
parameters, each input and each output: an address, and the strides in bytes between series and
between steps. A carried input is read before the first step, and its output written after the last
sound one. A series whose check fails stops there, with those that share its vector, and the
first of them is marked in `failed`. The kernel returns the step at which the last series stopped.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..graph import BOOL, DOUBLE
from ..program import Port, Program
from .ir import TYPES, Function

PARAMETERS = 0


class Roles(NamedTuple):
    """How a kernel treats a program's ports. Inputs that are not listed change at every step."""

    fixed: tuple[int, ...] = ()  # inputs that are parameters
    carried: tuple[tuple[int, int], ...] = ()  # an input, and the output that is its next value
    shared: tuple[int, ...] = ()  # table rows that are the same for every series
    lanes: int = 1  # series in a vector


def stored_type(port: Port) -> str:
    """The type of the port's numbers in the caller's memory."""
    return DOUBLE if port.parts[0].dtype == BOOL else port.parts[0].dtype


class Frame:
    """The function that runs one vector of series, open for its body to be written."""

    def __init__(self, program: Program, roles: Roles) -> None:
        self.program, self.roles = program, roles
        self.f = Function(
            "define internal i64 @series(ptr %table, i64 %first, i64 %last, i64 %start, i64 %stop)"
        )
        final = self.f.let("sub i64 %last, 1")
        # Lanes beyond the last series repeat it, and write what it writes.
        series = [
            self.f.call(
                "i64",
                "llvm.smin.i64",
                ("i64", self.f.let(f"add i64 %first, {lane}")),
                ("i64", final),
            )
            for lane in range(roles.lanes)
        ]
        self._rows = []
        for row in range(1 + len(program.inputs) + len(program.outputs)):
            base, across, along = (
                self.f.let(f"load {kind}, ptr {self.f.offset('%table', 'i64', (3 * row + i, 1))}")
                for i, kind in enumerate(("ptr", "i64", "i64"))
            )
            lanes = [] if row in roles.shared else series
            self._rows.append(
                ([self.f.offset(base, "i8", (s, across)) for s in lanes] or [base], along)
            )

    def input_row(self, index: int) -> int:
        return 1 + index

    def output_row(self, index: int) -> int:
        return 1 + len(self.program.inputs) + index

    def pointers(self, row: int, step: str | None = None) -> list[str]:
        """Where each lane's array is at this step; just one place, if the row is shared."""
        bases, along = self._rows[row]
        return (
            bases if step is None else [self.f.offset(base, "i8", (step, along)) for base in bases]
        )

    def load(self, pointers: list[str], place: int, stored: str, dtype: str) -> str:
        """One number from each lane's array, as a vector."""
        f, lanes = self.f, self.roles.lanes
        kind = TYPES[stored]
        values = [
            f.let(f"load {kind}, ptr {f.offset(p, kind, (place, 1))}, align 1") for p in pointers
        ]
        joined = (
            f.join(values, stored) if len(values) == lanes else f.splat(values[0], stored, lanes)
        )
        return f.convert(joined, stored, dtype, lanes)

    def steps(
        self,
        carried: list[tuple[str, str]],
        compute: Callable[[str, str], None],
        finish: Callable[[list[str]], None],
    ) -> list[Function]:
        """Close the function round a loop over steps, and return the whole kernel.

        `compute(step, unsound)` writes a step, which branches to `unsound` if a check fails, and
        updates `carried`. `finish` gets the last sound values of `carried`.
        """
        f = self.f
        with f.loop("%stop", carried, "%start") as step:
            before = [value for _, value in carried]
            compute(step, "unsound")
        ended = f.block
        f.do("br label %finish")
        f.start("unsound")
        f.do("br label %finish")
        f.start("finish")
        reached = f.let(f"phi i64 [%stop, %{ended}], [{step}, %unsound]")
        finish(
            [
                f.let(f"phi {kind} [{new}, %{ended}], [{old}, %unsound]")
                for (kind, new), old in zip(carried, before, strict=True)
            ]
        )
        f.do(f"ret i64 {reached}")
        return [f, self._over_series()]

    def _over_series(self) -> Function:
        arguments = "ptr %table, i64 %first, i64 %last, i64 %start, i64 %stop, ptr %failed"
        f, lanes = Function(f"define i64 @kernel({arguments})"), self.roles.lanes
        span = f.let("sub i64 %last, %first")
        count = f.let(f"sdiv i64 {f.let(f'add i64 {span}, {lanes - 1}')}, {lanes}")
        with f.loop(count) as group:
            first = f.let(f"add i64 %first, {f.let(f'mul i64 {group}, {lanes}')}")
            reached = f.let(
                f"call i64 @series(ptr %table, i64 {first}, i64 %last, i64 %start, i64 %stop)"
            )
            f.branch(f.let(f"icmp eq i64 {reached}, %stop"), "next", "mark")
            f.start("mark")
            f.do(f"store i8 1, ptr {f.offset('%failed', 'i8', (first, 1))}")
            f.do("br label %next")
            f.start("next")
        f.do(f"ret i64 {reached}")
        return f
