"""The `engine=` argument of the drivers."""

from __future__ import annotations

from typing import TypeVar

from .._arrays.errors import KalmanError
from .._engine import QUICK_RUN, Accumulator, Engine, Engines, allowed, why_unavailable
from .._filters.desktop.compiled import Compiled
from .._filters.filter import require_step

S = TypeVar("S")
_ENGINES: dict[Engine, Engines] = {"native": ("native",), "python": ("python",), "plain": ()}


def engines_for(engine: Engine | None, default: Engines = QUICK_RUN) -> Engines:
    if engine is None:
        return allowed(default)
    if not isinstance(engine, str) or engine not in _ENGINES:
        raise KalmanError(f'engine is {engine!r}, but must be None, "native", "python" or "plain"')
    if engine == "native" and (reason := why_unavailable()):
        raise KalmanError(f'engine="native" cannot run: {reason}')
    return _ENGINES[engine]


def on_engine(step: Accumulator[S], engine: Engine) -> Accumulator[S]:
    """The same accumulator, which takes each packet on that engine."""
    held: Compiled[S] = Compiled(require_step(step))
    held._engines = engines_for(engine)
    return held
