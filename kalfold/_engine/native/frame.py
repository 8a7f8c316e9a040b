"""What every kernel shares: its signature, where its arrays lie, and its loops.

    i64 kernel(ptr table, i64 series, i64 steps, ptr failed)

The table has a row for the parameters, the scratch memory, each input and each output: an address,
and the strides in bytes between series and between steps. A carried input is read before the first
step, and its output written after the last sound one. A series whose check fails stops there, with
those that share its vector, and the first of them is marked in `failed`. The kernel returns the
step at which the last series stopped.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

from ..graph import BOOL, DOUBLE
from ..program import Port, Program, Roles
from .arrays import FIRST_INPUT, SCRATCH, Vectors
from .ir import TYPES, Junction, Procedure

# The code that follows runs only if the condition holds.
Proceed = Callable[[str], None]


class Body(Protocol):
    """Writes the steps of a kernel. A state is a list of values."""

    def step(self, time: str, state: list[str], sound: Proceed) -> list[str]:
        """Write a whole step, and return the next state."""

    def require_settled(self, settled: Proceed) -> bool:
        """Test whether that step left the slow state as it was; False, if there is none."""

    def settled_step(self, time: str, state: list[str], alike: Proceed) -> list[str]:
        """Write a step that takes all that is slow from the whole one. It may yet give up."""

    def finish(self, state: list[str]) -> None:
        """Store the last sound state."""


def stored_type(port: Port) -> str:
    """The type of the port's numbers in the caller's memory."""
    return DOUBLE if port.parts[0].dtype == BOOL else port.parts[0].dtype


class Frame:
    """The function that runs one vector of series, open for its body to be written."""

    def __init__(self, program: Program, roles: Roles, vectors: Vectors) -> None:
        self.program, self.carried, self.lanes = program, dict(roles.carried), vectors.lanes
        self.streamed, self.recorded = roles.streamed(program), roles.recorded(program)
        self.f = f = Procedure(
            "define internal i64 @some(ptr %table, i64 %first, i64 %series, i64 %steps)"
        )
        final = f.let("sub i64 %series, 1")
        # Lanes beyond the last series repeat it, and write what it writes.
        series = [f.least(f.let(f"add i64 %first, {lane}"), final) for lane in range(self.lanes)]
        self._rows = []
        for row in range(self.output_row(len(program.outputs))):
            base, across, along = (
                f.let(f"load {kind}, ptr {f.offset('%table', 'i64', (3 * row + i, 1))}")
                for i, kind in enumerate(("ptr", "i64", "i64"))
            )
            lanes = [] if row in (SCRATCH, *vectors.shared) else series
            self._rows.append(([f.offset(base, "i8", (s, across)) for s in lanes] or [base], along))

    def input_row(self, index: int) -> int:
        return FIRST_INPUT + index

    def output_row(self, index: int) -> int:
        return FIRST_INPUT + len(self.program.inputs) + index

    def pointers(self, row: int, time: str | None = None) -> list[str]:
        """Where each lane's array is at this step; just one place, if the row is shared."""
        bases, along = self._rows[row]
        return bases if time is None else [self.f.offset(b, "i8", (time, along)) for b in bases]

    def load(self, pointers: list[str], place: int, stored: str, dtype: str) -> str:
        """One number from each lane's array, as a vector."""
        f, lanes, kind = self.f, self.lanes, TYPES[stored]
        values = [
            f.let(f"load {kind}, ptr {f.offset(p, kind, (place, 1))}, align 1") for p in pointers
        ]
        joined = (
            f.join(values, stored) if len(values) == lanes else f.splat(values[0], stored, lanes)
        )
        return f.convert(joined, stored, dtype, lanes)

    def close(self, body: Body, kinds: Sequence[str], first: Sequence[str]) -> list[Procedure]:
        """Write the loop over steps, for a state of these types, and return the whole kernel."""
        f, kinds = self.f, ["i64", *kinds]
        whole, settled, ended = (Junction(f, kinds) for _ in range(3))
        whole.jump(["0", *first])
        time, *state = now = whole.start()
        ended.unless(f.let(f"icmp slt i64 {time}, %steps"), now)
        state = body.step(time, state, lambda sound: ended.unless(sound, now))
        after = [f.let(f"add i64 {time}, 1"), *state]
        if body.require_settled(lambda same: whole.unless(same, after, usually=False)):
            settled.jump(after)
            time, *state = later = settled.start()
            whole.unless(f.let(f"icmp slt i64 {time}, %steps"), later)
            state = body.settled_step(time, state, lambda alike: whole.unless(alike, later))
            settled.jump([f.let(f"add i64 {time}, 1"), *state])
        else:
            whole.jump(after)
        reached, *state = ended.start()
        body.finish(state)
        f.do(f"ret i64 {reached}")
        return [f, self._over_series()]

    def _over_series(self) -> Procedure:
        f = Procedure("define i64 @kernel(ptr %table, i64 %series, i64 %steps, ptr %failed)")
        count = f.let(f"sdiv i64 {f.let(f'add i64 %series, {self.lanes - 1}')}, {self.lanes}")
        with f.loop(count) as group:
            first = f.let(f"mul i64 {group}, {self.lanes}")
            reached = f.let(f"call i64 @some(ptr %table, i64 {first}, i64 %series, i64 %steps)")
            with f.unless(f.let(f"icmp eq i64 {reached}, %steps")):
                f.do(f"store i8 1, ptr {f.offset('%failed', 'i8', (first, 1))}")
        f.do(f"ret i64 {reached}")
        return f
