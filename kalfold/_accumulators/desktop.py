"""What importing kalfold sets up where numpy exists."""

from __future__ import annotations

from typing import Any

from ..core import arrays
from ..core.covariance import Estimate
from ..core.factored import State
from . import numpy_arrays, pickling  # noqa: F401 - importing it registers the stored format
from .dispatch import plainly, run

__all__ = ["plainly", "run"]


def _repr_html_(state: Any) -> str | None:
    from .state_display import html

    return html(state)


arrays.use(numpy_arrays)
for _kind in Estimate, State:  # from here, so that the core, and a board, need not hold it
    _kind._repr_html_ = _repr_html_  # type: ignore[union-attr]
