"""The stored format of states and accumulators.

A pickle holds a format version, a public name and that name's arguments, and calls
`kalfold._restore` with them. It names no other module, so the internals are free to move. An
array among the arguments is stored as its type, shape and bytes, since numpy's own pickles name a
private module too.
"""

from __future__ import annotations

import copyreg
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._arrays.desktop.names import Named, named, names_of
from .._arrays.errors import KalmanError
from .diffuse import upgraded

Reduced = tuple[Any, ...]  # a function and its arguments, and perhaps attributes to set
VERSION = 1
_ARRAYS, _NAMES = "stored arrays", "stored names"  # no argument can be called so
_ROW = "row of a frame"
_PACKAGE = sys.modules["kalfold"]


def stored(name: str, arguments: Mapping[str, object], kind: int | None = None) -> Reduced:
    """What `__reduce__` returns for the object that `kalfold.name(**arguments)` builds.

    The argument called "*" holds the positional ones.
    """
    arrays = {
        key: (value.dtype.str, value.shape if type(value) is np.ndarray else None, value.tobytes())
        for key, value in arguments.items()
        if (type(value) is np.ndarray or isinstance(value, np.generic))
        and value.dtype.kind in "biufc"
    }
    others = {key: None if key in arrays else value for key, value in arguments.items()}
    return _PACKAGE._restore, (VERSION, name, others | {_ARRAYS: arrays}, kind)


def names_kept(built: object) -> tuple[object, ...]:
    """To follow `stored`: the names that a model's arrays had, as attributes to set."""
    names = {
        key: vars(built)[key] for key in ("sensors", "inputs", "_states") if vars(built).get(key)
    }
    return (names,) if names else ()


def _reduce_row(row: Named) -> Reduced:
    return stored(_ROW, {"values": np.asarray(row), "names": names_of(row)})


copyreg.pickle(Named, _reduce_row)


def reduce_state(state: Any, protocol: int) -> Reduced:
    arguments = state._asdict() if isinstance(state, tuple) else state._arguments()  # type: ignore[attr-defined]
    return stored(type(state).__name__, arguments)


def _array(dtype: str, shape: tuple[int, ...] | None, content: bytes) -> object:
    """A shape of None stands for a numpy scalar."""
    entries = np.frombuffer(content, dtype).astype(np.dtype(dtype).newbyteorder("="))
    return entries[0] if shape is None else entries.reshape(shape)


def restore(version: int, name: str, arguments: dict[str, Any], kind: int | None) -> object:
    if version != VERSION:
        raise KalmanError(f"this {name} was stored in format {version}; upgrade kalfold to read it")
    arguments = dict(arguments)
    arguments |= {key: _array(*parts) for key, parts in arguments.pop(_ARRAYS, {}).items()}
    arguments |= {key: getattr(_PACKAGE, to) for key, to in arguments.pop(_NAMES, {}).items()}
    if arguments.pop("counted", None) is not None:
        arguments |= upgraded(*map(arguments.__getitem__, ("unknown", "metric", "held", "sizes")))
    make: Callable[..., object] = named if name == _ROW else getattr(_PACKAGE, name)
    built = make(*arguments.pop("*", ()), **arguments)
    if kind is not None:
        vars(built)["kind"] = kind
    return built
