"""What importing kalfold sets up where numpy exists."""

from __future__ import annotations

from typing import Any

from .._stored import format  # noqa: F401
from ..core.covariance import Estimate
from ..core.factored import State
from .dispatch import plainly, run

__all__ = ["plainly", "run"]


def _repr_html_(state: Any) -> str | None:
    from .state_display import html

    return html(state)


for _kind in Estimate, State:  # from here, so that the core, and a board, need not hold it
    _kind._repr_html_ = _repr_html_  # type: ignore[union-attr]
