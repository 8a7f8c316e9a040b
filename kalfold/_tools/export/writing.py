"""Write an accumulator as a file that depends on nothing."""

from __future__ import annotations

import os
from functools import reduce
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._arrays.desktop.tree import Branch, Spec, flatten
from ..._arrays.errors import KalmanError
from ..._engine import (
    Accumulator,
    Listing,
    Names,
    Routine,
    UntraceableError,
    source,
    trace,
    trust,
    unrolled_routine,
    viewed,
)
from ..._filters.filter import Filter, require_step
from ...core.covariance import Estimate
from ...core.factored import Rooted
from ...core.roots import root_of
from ...core.soundness import NEEDS_ROOT
from ...core.state import State
from . import examples

Step = Accumulator[object]
_GAPS = "NaN in z is a gap: the rest of the reading is still used."
_TOO_WIDE = 'numerical breakdown: P is too wide beside the noise: export with form="sqrt"'
_STATES = {
    "Estimate": "The state holds the mean x and its covariance P.",
    "Factored": "The state holds the mean x and an upper triangular root of P = root' root.",
    "Information": "The state holds an upper triangular R and d, with R x = d and P = inv(R' R), "
    "and rss, the weighted residual sum of squares.",
    "Mixture": "The state holds the mean x and covariance of the whole, the logarithms of the "
    "models' weights, and a row for each model of its mean and of its P, or that P's root.",
    "Diffuse": "The state holds the mean x, a root of the known part of P, and what is told of "
    "the rest. A variance reads as infinite until the data determine it.",
}


def export(
    step: Step,
    prior: object,
    packet: object,
    *,
    language: Literal["python", "c"] = "python",
    name: str = "kalman",
    precision: Literal["double", "float"] = "double",
    path: str | os.PathLike[str] | None = None,
) -> str:
    """The accumulator as the text of a Python module or a C99 header, which need only `math`.

    `step` is a built-in accumulator, or a pure function of your own that compiles. `prior`
    becomes the file's first state, and `packet` is an example that fixes the shapes. `language`
    is "python" or "c", `precision` is "double" or "float", and `name` is that of the Python
    function, or the prefix of all that C declares. With `path`, the text is also written there.

    >>> from kalfold import kalman_linear
    >>> module = {}
    >>> exec(export(kalman_linear(Phi=1, Xi=1, A=1, Z=2), (0, 1), 0, name="level"), module)
    >>> module["level"](module["PRIOR"], 4)
    (2.0, 1.0)

    See also: `compiled`, which runs the same program in place.
    """
    if language not in ("python", "c"):
        raise KalmanError(f'language is {language!r}, but must be "python" or "c"')
    if precision not in ("double", "float"):
        raise KalmanError(f'precision is {precision!r}, but must be "double" or "float"')
    step = _accumulator(require_step(step), packet)
    try:
        text = source(_described(step, prior, packet, name, precision == "float"), language)
    except UntraceableError as error:
        raise KalmanError(f"the step cannot be exported: {error}") from None
    if path is not None:
        Path(path).write_text(text, "ascii")
    return text


class _Job(NamedTuple):
    """What to export, with the example packet and the names of its fields."""

    step: Step
    packet: object
    names: Names
    name: str
    single: bool


def _accumulator(step: Step, packet: object) -> Step:
    """The step, as no filter if the packet selects one of the user's own."""
    if isinstance(step, Filter) and not isinstance(step._resolve(packet)[0], Filter):
        return lambda state, packet: step(state, packet)
    return step


def _described(step: Step, prior: object, packet: object, name: str, single: bool) -> Listing:
    def with_wholes_as(kind: type) -> Listing:
        job = _Job(step, *examples.named_packet(step, packet, kind), name, single)
        state = examples.first_state(step, prior, job.packet)
        described = _for_state(job, state)
        if isinstance(state, Estimate) and _is_too_wide(described, job, np.size(state.x)):
            # The fold would carry a root for a while, and a file's state has one layout.
            return _for_state(job, Rooted(state.x, root_of(state._recast().P)))
        return described

    try:
        return with_wholes_as(float)
    except (UntraceableError, IndexError, TypeError):  # a whole number may be an index
        return with_wholes_as(int)


def _is_too_wide(described: Listing, job: _Job, steps: int) -> bool:
    """Whether the file would refuse its own prior, within so many steps on any of the trials."""
    module: dict[str, Any] = {}
    exec(source(described._replace(name="step"), "python"), module)
    for packet in examples.trials(job.packet, job.names):
        try:
            reduce(module["step"], [packet] * (steps + 1), module["PRIOR"])
        except ValueError as error:
            if str(error) == _TOO_WIDE:
                return True
    return False


def _for_state(job: _Job, state: object) -> Listing:
    step, packet, names, name, single = job
    packet_spec = flatten(packet)[0]
    model_spec, model = flatten((_next_state, step, None), (int, float))
    for _ in range(examples.MOST_CONVERSIONS):
        spec, leaves = flatten(state)
        traced = trace(viewed, Branch(tuple, None, (model_spec, spec, packet_spec)), single)
        program, result = traced.whole(), traced.result
        if examples.alike(spec, result):
            break
        state = examples.conformed(state, result)
    else:
        raise UntraceableError("its state keeps changing in type from step to step")
    if not leaves:
        raise UntraceableError("its state holds no numbers")

    arguments = {"state": (spec, None), "packet": (packet_spec, names)}
    routine = unrolled_routine(program, model, arguments, result)
    checks = [(test, _TOO_WIDE if text == NEEDS_ROOT else text) for test, text in routine.checks]
    routine = routine._replace(checks=checks)
    kinds = [kind.__name__ for kind in type(state).__mro__] if isinstance(state, State) else []
    notes = [_STATES[kind] for kind in kinds if kind in _STATES][:1]
    notes += [_GAPS] if isinstance(step, Filter) else []
    origin = f"kalfold's {step._recipe[0]}" if isinstance(step, Filter) else "an accumulator"
    title = f"{origin} in {'single' if single else 'double'} precision, written by kalfold.export."
    estimate = _estimate(spec, single) if kinds else None
    return Listing(
        name, title, notes, single, examples.real_numbers(leaves, single), routine, estimate
    )


def _next_state(step: Step, options: None, state: object, packet: object) -> object:
    if not isinstance(step, Filter):
        return examples.with_flags(step(state, packet))
    # By halves: a whole step would also test whether P has converged, which saves a file nothing.
    inner, packet = step._select(packet)
    return inner._update(
        inner._prediction(inner._state_from(state), packet)[1], packet
    ).state._given()


def _mean_and_covariance(state: State) -> Estimate:
    with trust():
        return Estimate(state.x, state.P)


def _estimate(state: Spec, single: bool) -> Routine:
    traced = trace(_mean_and_covariance, Branch(tuple, None, (state,)), single)
    return unrolled_routine(traced.whole(), [], {"state": (state, None)}, traced.result)
