"""The stored format of states and accumulators.

A pickle holds a format version, a public name and that name's arguments, and calls
`kalfold._restore` with them. It names no other module, so the internals are free to move.
"""

from __future__ import annotations

import copyreg
import sys
from typing import Any

from ..core.covariance import Estimate
from ..core.diffuse import Diffuse
from ..core.errors import KalmanError
from ..core.factored import Factored
from ..core.information import Information

VERSION = 1
_PACKAGE = sys.modules["kalfold"]


def reduce_filter(step: Any) -> Any:
    name, arguments = step._recipe
    # The stored arrays no longer show which precision the user's own arguments asked for.
    return _PACKAGE._restore, (VERSION, name, arguments, getattr(step, "kind", None))


def reduce_state(state: Any) -> Any:
    fields = state._asdict() if isinstance(state, tuple) else dict(vars(state))
    return _PACKAGE._restore, (VERSION, type(state).__name__, fields, None)


def restore(version: int, name: str, arguments: dict[str, Any], kind: int | None) -> Any:
    if version != VERSION:
        raise KalmanError(f"this {name} was stored in format {version}; upgrade kalfold to read it")
    built = getattr(_PACKAGE, name)(**arguments)
    if kind is not None:
        built.kind = kind
    return built


for _state in (Estimate, Factored, Information, Diffuse):
    copyreg.pickle(_state, reduce_state)
