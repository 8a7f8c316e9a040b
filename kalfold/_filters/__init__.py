"""The public accumulators, each a `predict` and an `update`. Internal."""

from .._arrays import DESKTOP as DESKTOP

if DESKTOP:
    from .desktop import display  # noqa: F401 - it teaches the states to show and store themselves

IS_PURE = True  # so a trace runs it as it is
