"""The operation `uniform`: a random number that is a function of a key and a counter.

It is the output of SplitMix64 after `counter` turns, from a start that the key picks. So any draw
can be made alone, in any lane or thread.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

GAMMA = 0x9E3779B97F4A7C15
ROUNDS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)  # a shift and a factor
_WORD = 2**64 - 1
_word = partial(np.array, dtype=np.uint64)  # numpy takes twice as long over a Python number
_GAMMA, _SPARE, _ONE = _word(GAMMA), _word(12), _word(0x3FF << 52)  # the last has the bits of 1.0
_ROUNDS = [(_word(shift), _word(factor) if factor > 1 else None) for shift, factor in ROUNDS]


def _mixed(word: int) -> int:
    for shift, factor in ROUNDS:
        word = (word ^ word >> shift) * factor & _WORD
    return word


def uniform(key: float, counter: Any) -> Any:
    """Numbers strictly between 0 and 1. Both arguments are whole, and below 2**52."""
    start = _mixed(int(key))
    if type(counter) is not np.ndarray:
        return np.float64(((_mixed(int(counter) * GAMMA + start & _WORD) >> 12) + 0.5) * 2.0**-52)
    words = counter.astype(np.int64).view(np.uint64)
    words *= _GAMMA
    words += _word(start)
    for shift, factor in _ROUNDS:
        words ^= words >> shift
        if factor is not None:
            words *= factor
    words >>= _SPARE
    words |= _ONE
    return words.view(float) - (1 - 2.0**-53)
