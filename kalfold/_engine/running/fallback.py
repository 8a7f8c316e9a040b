"""The one policy for work that compiled code cannot do.

Compiled code does a piece of work whole, or leaves it: all of it if it is refused, and a packet,
row or series if a check fails there. What a `BatchLoop` leaves goes to a `Loop`, what a `Loop` or a
`Map` leaves goes to a `Call`, and what a `Call` leaves goes to the plain step. So every error comes
from that one source, whatever the engine.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from ..binding.choice import PLAIN, Engine
from ..graph import UntraceableError

T = TypeVar("T")


class Fallback:
    """`engine` says what ran last, and `reason` why nothing faster did."""

    engine: Engine = PLAIN
    reason: str | None = None

    def tried(self, compiled: Callable[..., T], *arguments: object) -> T | None:
        """Its result; or None if the compiler refuses, which leaves all the work."""
        try:
            return compiled(*arguments)
        except UntraceableError as error:
            self.engine, self.reason = PLAIN, str(error)
            return None
