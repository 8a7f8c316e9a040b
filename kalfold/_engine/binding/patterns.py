"""Which exact zeros and ones of its parameters a program's code may count on.

Code that counts on fewer gives the same numbers. So where they keep moving, as in an A that picks
other sensors at each packet, one piece of code serves all that follow.
"""

from __future__ import annotations

import numpy as np

from .. import store
from ..graph import SINGLE
from ..program import Program
from .choice import Choice, Emitter, Engines, choose

_FEW = 3  # patterns of one program that get code of their own


def chosen(
    program: Program,
    fixed: tuple[int, ...],
    pattern: bytes,
    engines: Engines,
    series: int = 1,
    steps: int | None = None,
) -> tuple[Choice, bytes]:
    """What `choose` gives, or an emitter of the same bits; and the pattern to emit for."""
    shared = _shared(program, fixed, pattern)
    choice = choose(program, fixed, shared, engines, series, steps)
    if shared != pattern and (
        choice.emitter not in (Emitter.NUMBERS, Emitter.MACHINE) or SINGLE in program.dtypes
    ):
        choice = choose(program, fixed, pattern, engines, series, steps)
    return choice, shared


def _shared(program: Program, fixed: tuple[int, ...], pattern: bytes) -> bytes:
    """The pattern itself, or one with nothing special in the inputs that have been seen to vary."""
    known: list[bytes] = store.kept((chosen, program.key, fixed), list, list)
    if pattern in known:
        return pattern
    if len(known) < _FEW:
        known.append(pattern)
        return pattern
    codes = np.frombuffer(pattern, np.uint8)
    for other in known[_FEW:]:
        if (((special := np.frombuffer(other, np.uint8)) == 0) | (special == codes)).all():
            return other
    codes, last = codes.copy(), np.frombuffer(known[-1], np.uint8)
    for node, (start, stride) in program.offsets(fixed).items():
        places = slice(start, start + node.size * stride, stride)
        codes[places] *= np.array_equal(codes[places], last[places])
    known.append(codes.tobytes())
    return known[-1]
