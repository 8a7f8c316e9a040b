"""Rows are filtered as they stand, so labels that run backwards deserve a word."""

from __future__ import annotations

import inspect
import warnings

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.clock import is_time
from ..._arrays.desktop.frames import Frame
from ..._arrays.desktop.ownership import is_within

_IN_ANY_ORDER = "kalman_static(", "<function running_"  # how those steps print


def warn_if_backwards(index: Frame, starts: Array | None = None, folded: object = None) -> None:
    """`index` is pandas' or None. Several series begin in it at `starts`.

    `folded` is the step, if only its last state is wanted.
    """
    for level in () if index is None or len(index) < 2 else range(index.nlevels):
        times = index.get_level_values(level)
        if times.is_monotonic_increasing or repr(folded).startswith(_IN_ANY_ORDER):
            continue
        # Numbers may be mere names of rows, so they must have a name and fall throughout.
        are_numbers = times.dtype.kind in "iuf" and times.name is not None and index.nlevels == 1
        if not (are_numbers or is_time(times[0])):
            continue
        try:
            ranks = times.factorize(sort=True)[0]
        except TypeError:  # of several kinds
            continue
        rows = np.setdiff1d(np.arange(1, len(times)), () if starts is None else starts)
        falls = (ranks[rows] < ranks[rows - 1]) & (ranks[rows] >= 0)
        if falls.any() and (falls.all() or not are_numbers):
            row = rows[falls.argmax()]
            warn(
                f"the rows are not in time order: {times[row]} comes after {times[row - 1]}, and "
                "they are filtered as they stand. If they run newest first, call sort_index(); "
                "if their order is meant, drop the index"
            )


def warn(message: str) -> None:
    """At the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and is_within(frame.f_globals):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
