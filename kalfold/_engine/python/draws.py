"""The operation `uniform`: a random number that is a function of a key and a counter.

It is the output of SplitMix64 (Steele, Lea and Flood, 2014) after `counter` turns, from a start
that the key picks. So any draw can be made alone, in any lane or thread.
"""

from __future__ import annotations

from typing import Any

import numpy as np

GAMMA = 0x9E3779B97F4A7C15
ROUNDS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)  # a shift and a factor
_WORD = 2**64 - 1


def _mixed(word: Any) -> Any:
    """Of a Python int, or in place of an array of uint64."""
    for shift, factor in ROUNDS:
        word ^= word >> shift
        if factor > 1:
            word = _wrapped(word * factor)
    return word


def _wrapped(word: Any) -> Any:
    return word & _WORD if type(word) is int else word


def uniform(key: Any, counter: Any) -> Any:
    """Numbers strictly between 0 and 1, for one key. Both arguments are whole, and below 2**52."""
    start = _mixed(int(np.asarray(key).item()))
    turns = counter.astype(np.int64).view(np.uint64) if np.ndim(counter) else int(counter)
    bits = _mixed(_wrapped(turns * GAMMA + start)) >> 12
    return ((bits if type(bits) is int else bits.view(np.int64)) + 0.5) * 2.0**-52
