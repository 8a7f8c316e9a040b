"""The stored format of states and accumulators.

A pickle holds a format version, a public name and that name's arguments, and calls
`kalfold._restore` with them. It names no other module, so the internals are free to move. An
array among the arguments is stored as its type, shape and bytes, since numpy's own pickles name a
private module too.
"""

from __future__ import annotations

import copyreg
import sys
from types import FunctionType
from typing import Any

import numpy as np

from .._arrays.errors import KalmanError
from ..core.covariance import Estimate
from ..core.diffuse import Diffuse
from ..core.factored import Factored
from ..core.information import Information

VERSION = 1
_ARRAYS, _NAMES = "stored arrays", "stored names"  # no argument can be called so
_PACKAGE = sys.modules["kalfold"]


def stored(name: str, arguments: dict[str, Any], kind: int | None = None) -> Any:
    """What `__reduce__` returns for the object that `kalfold.name(**arguments)` builds."""
    arrays = {
        key: (value.dtype.str, value.shape if type(value) is np.ndarray else None, value.tobytes())
        for key, value in arguments.items()
        if (type(value) is np.ndarray or isinstance(value, np.generic))
        and value.dtype.kind in "biufc"
    }
    names = {key: value.__name__ for key, value in arguments.items() if _is_public(value)}
    others = {key: None if key in arrays | names else value for key, value in arguments.items()}
    return _PACKAGE._restore, (VERSION, name, others | {_ARRAYS: arrays, _NAMES: names}, kind)


def _is_public(value: Any) -> bool:
    """Whether it is one of kalfold's functions, as in `varying(kalman_static)`."""
    is_ours = isinstance(value, FunctionType) and str(value.__module__).startswith("kalfold.")
    return is_ours and getattr(_PACKAGE, value.__name__, None) is value


def reduce_filter(step: Any) -> Any:
    name, arguments = step._recipe
    # The stored arrays no longer show which precision the user's own arguments asked for.
    return stored(name, arguments, getattr(step, "kind", None))


def reduce_state(state: Any) -> Any:
    fields = state._asdict() if hasattr(state, "_asdict") else dict(vars(state))
    return stored(type(state).__name__, fields)


def _array(dtype: str, shape: tuple[int, ...] | None, content: bytes) -> Any:
    """A shape of None stands for a numpy scalar."""
    entries = np.frombuffer(content, dtype).astype(np.dtype(dtype).newbyteorder("="))
    return entries[0] if shape is None else entries.reshape(shape)


def restore(version: int, name: str, arguments: dict[str, Any], kind: int | None) -> Any:
    if version != VERSION:
        raise KalmanError(f"this {name} was stored in format {version}; upgrade kalfold to read it")
    arguments = dict(arguments)
    arguments |= {key: _array(*parts) for key, parts in arguments.pop(_ARRAYS, {}).items()}
    arguments |= {key: getattr(_PACKAGE, to) for key, to in arguments.pop(_NAMES, {}).items()}
    built = getattr(_PACKAGE, name)(**arguments)
    if kind is not None:
        built.kind = kind
    return built


for _state in (Estimate, Factored, Information, Diffuse):
    copyreg.pickle(_state, reduce_state)
