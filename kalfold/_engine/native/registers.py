"""The kernel of an unrolled program: the state stays in registers, one series to a lane."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import cycle

from ..graph import DOUBLE
from ..program import Program
from ..scalars import Scalar, in_order
from ..unroll import Unrolled
from .frame import PARAMETERS, Frame, Roles, stored_type
from .ir import TYPES, Function, constant, type_of


def kernel(program: Program, roles: Roles, unrolled: Unrolled) -> list[Function]:
    frame = Frame(program, roles)
    f, lanes, carried = frame.f, roles.lanes, dict(roles.carried)
    values: dict[Scalar, str] = {}
    pointers = {index: frame.pointers(frame.input_row(index)) for index in carried}

    def compute(scalars: Iterable[Scalar]) -> None:
        for scalar in in_order(scalars, values):
            if scalar.op == "const":
                value = constant(scalar.value, scalar.dtype, lanes)
            elif scalar.op == "parameter":
                value = frame.load(frame.pointers(PARAMETERS), scalar.value, DOUBLE, scalar.dtype)
            elif scalar.op == "input":
                index, place = scalar.value
                stored = stored_type(program.inputs[index])
                value = frame.load(pointers[index], place, stored, scalar.dtype)
            elif scalar.op == "take":
                value = looked_up(scalar)
            else:
                args = [values[arg] for arg in scalar.args]
                value = f.apply(scalar.op, args, scalar.args[-1].dtype, scalar.dtype, lanes)
            values[scalar] = value

    def looked_up(scalar: Scalar) -> str:
        (index, places), (place,) = scalar.value, scalar.args
        tables = frame.pointers(PARAMETERS) if index is None else pointers[index]
        stored = DOUBLE if index is None else stored_type(program.inputs[index])
        entries = [
            f.offset(table, TYPES[stored], (f.whole(at, place.dtype), places.step))
            for table, at in zip(cycle(tables), f.split(values[place], place.dtype, lanes))
        ]
        return frame.load(entries, places.start, stored, scalar.dtype)

    def store(index: int, numbers: list[str], step: str | None) -> None:
        port, targets = program.outputs[index], frame.pointers(frame.output_row(index), step)
        stored = stored_type(port)
        numbers = [f.convert(number, port.parts[0].dtype, stored, lanes) for number in numbers]
        # Turn lanes into rows a square at a time, so that each series gets whole-vector stores.
        width = min(lanes, 4)
        for start in range(0, len(numbers), width):
            columns = [f.split(number, stored, lanes) for number in numbers[start : start + width]]
            for target, row in zip(targets, zip(*columns, strict=True), strict=True):
                place = f.offset(target, TYPES[stored], (start, 1))
                f.do(
                    f"store {type_of(stored, len(row))} {f.join(row, stored)}, ptr {place}, align 1"
                )

    steady = unrolled.stages()[0]
    successor = {
        old: new
        for index, output in carried.items()
        for old, new in zip(unrolled.inputs[index], unrolled.outputs[output], strict=True)
        if old.op == "input"
    }
    compute([*steady, *[scalar for index in carried for scalar in unrolled.inputs[index]]])
    state = [(type_of(scalar.dtype, lanes), values[scalar]) for scalar in successor]

    def step(time: str, unsound: str) -> None:
        values.update(zip(successor, [name for _, name in state], strict=True))
        for index in unrolled.inputs.keys() - carried.keys():
            pointers[index] = frame.pointers(frame.input_row(index), time)
        compute([*successor.values(), unrolled.likely])
        f.branch(f.all_lanes(values[unrolled.likely], lanes), "sound", "doubt")
        f.start("doubt")
        usual = set(values)
        compute([unrolled.sound])
        f.branch(f.all_lanes(values[unrolled.sound], lanes), "sound", unsound)
        f.start("sound")
        for rare in values.keys() - usual:
            del values[rare]
        # Each record is worked out as late as can be, so that few values wait in registers.
        for index, scalars in enumerate(unrolled.outputs):
            if index not in carried.values():
                compute(scalars)
                store(index, [values[scalar] for scalar in scalars], time)
        state[:] = [(type_of(new.dtype, lanes), values[new]) for new in successor.values()]

    def finish(last: list[str]) -> None:
        values.update(zip(successor, last, strict=True))
        for index, output in carried.items():
            store(output, [values[scalar] for scalar in unrolled.inputs[index]], None)

    return frame.steps(state, step, finish)
