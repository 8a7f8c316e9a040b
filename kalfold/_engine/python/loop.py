"""Loops over steps and series, round a program's Python function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from ..._arrays import Array
from ..program import Program, Roles, Structure
from . import function
from .routines import Text


def _real(array: Array, axes: int) -> Array:
    """The real numbers of each leaf along one last axis; a view, if the leaves are contiguous."""
    flat = array.reshape(*array.shape[:axes], -1)
    return flat.view(flat.real.dtype)


class _PythonLoop:
    """Runs one series in a call. `kernel.CompiledLoop` describes the call."""

    lanes, parallel, most_series = 1, False, 1
    cost: int
    _text: Text

    def __init__(self, program: Program, roles: Roles) -> None:
        self._program, self._fixed, carried = program, roles.fixed, dict(roles.carried)
        self._moving = [i for i in range(len(program.inputs)) if i not in roles.fixed]
        self._carried = [(self._moving.index(i), output) for i, output in carried.items()]
        self._streamed = [self._moving.index(i) for i in roles.streamed(program)]
        self._recorded = roles.recorded(program)

    def __call__(
        self,
        parameters: Array,
        inputs: Sequence[Array],
        outputs: Sequence[Array],
        steps: int,
        failed: Array,
    ) -> int:
        own = [inputs[i][0] for i in self._moving]
        reached = self._series(parameters[0, 0], own, [array[0] for array in outputs], steps)
        failed |= reached < steps
        return reached

    def _series(
        self, parameters: Array, inputs: list[Array], outputs: list[Array], steps: int
    ) -> int:
        raise NotImplementedError


class NumbersLoop(_PythonLoop):
    cost = 100

    def __init__(
        self, program: Program, roles: Roles, pattern: bytes, structures: Mapping[int, Structure]
    ) -> None:
        super().__init__(program, roles)
        self._text = function.numbers_text(program, roles, pattern, structures)

    def _series(
        self, parameters: Array, inputs: list[Array], outputs: list[Array], steps: int
    ) -> int:
        step, careful = function.on_numbers(self._text, parameters)
        columns = [_real(array[:steps], 1).tolist() for array in inputs]
        given, streamed = (
            [column[0] for column in columns],
            [(k, columns[k]) for k in self._streamed],
        )
        done: list[Sequence[Sequence[float]]] = []
        for t in range(steps):
            for k, column in streamed:
                given[k] = column[t]
            try:
                results = step(*given)
            except (ArithmeticError, ValueError):
                results = careful(*given)
            if results is None:
                break
            done.append(results)
            for k, output in self._carried:
                given[k] = results[output]
        with np.errstate(over="ignore"):
            for output in self._recorded if done else ():
                target = _real(outputs[output][: len(done)], 1)
                numbers = chain.from_iterable(results[output] for results in done)
                target[...] = np.fromiter(numbers, float, target.size).reshape(target.shape)
            for k, output in self._carried:
                _real(outputs[output], 1)[0] = given[k]
        return len(done)


class ArraysLoop(_PythonLoop):
    cost = 2

    def __init__(self, program: Program, roles: Roles) -> None:
        super().__init__(program, roles)
        self._text = function.arrays_text(program, roles)

    def _series(
        self, parameters: Array, inputs: list[Array], outputs: list[Array], steps: int
    ) -> int:
        step = function.on_arrays(self._text, self._program.arrays(self._fixed, parameters), {})
        given, streamed = [array[0] for array in inputs], [(k, inputs[k]) for k in self._streamed]
        recorded, done = [(output, outputs[output]) for output in self._recorded], 0
        for t in range(steps):
            for k, array in streamed:
                given[k] = array[t]
            if (results := step(*given)) is None:
                break
            for output, array in recorded:
                array[t] = results[output]
            for k, output in self._carried:
                given[k] = results[output].copy()
            done += 1
        for k, output in self._carried:
            outputs[output][0] = given[k]
        return done
