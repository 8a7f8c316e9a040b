"""The record of a run."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from numbers import Integral
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.graph import UntraceableError
from .._engine.tree import flatten, unflatten
from .._stored.format import VERSION
from ..core.covariance import Estimate
from . import display, frames
from .views import FIELDS

_KEPT = (*FIELDS, "states")


class Track:
    """What `scan`, `smooth` and `forecast` return: arrays with time first, for T packets.

    | attribute | shape | |
    |---|---|---|
    | `x`, `P` | (T, n), (T, n, n) | the estimate after each packet |
    | `variance`, `sigma` | (T, n) | the diagonal of P, and its root |
    | `predicted_x`, `predicted_P` | (T, n), (T, n, n) | the estimate before each reading |
    | `expected`, `innovations` | (T, b) | the predicted reading, and z less that; NaN at gaps |
    | `D` | (T, b, b) | the innovation's covariance |
    | `nis` | (T,) | the normalised innovation squared, over the readings present |
    | `log_likelihoods` | (T,) | each packet's share of `log_likelihood` |
    | `rejected` | (T,) | whether a gate refused the reading |

    A driver's `keep` says which are recorded. Packets with fewer sensors than others are padded
    with NaN. The drivers for many series put an axis of series before time.

    `last` is the final filtered state, from which a run can go on. `engine` is "native",
    "python" or "plain", and `reason` says why it is not "native". `index` holds the row labels of
    pandas input. For a step of your own, `states` is its state with each array stacked over time.

    `track[t]` is the `Estimate` after packet t; if P was not kept, it is a record of what was.
    `track[a:b]` is a Track, whose `last` is None if the run went on beyond it. Of many series,
    both pick series.

    >>> import kalfold as kf
    >>> track = kf.scan(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2, None, 4], (0, 1))
    >>> track.x[:, 0], track.innovations[:, 0]
    (array([1., 1., 2.]), array([ 2., nan,  3.]))
    """

    x: NDArray[Any]
    P: NDArray[Any]
    variance: NDArray[Any]
    predicted_x: NDArray[Any]
    predicted_P: NDArray[Any]
    expected: NDArray[Any]
    innovations: NDArray[Any]
    D: NDArray[Any]
    nis: NDArray[Any]
    log_likelihoods: NDArray[Any]
    rejected: NDArray[Any]
    states: Any

    def __init__(
        self,
        fields: dict[str, Any],
        shape: tuple[int, ...],
        last: Any,
        engine: str,
        reason: str | None,
        index: Any = None,
    ) -> None:
        vars(self).update(fields)
        self._shape, self.last, self.index = shape, last, index
        self.engine, self.reason = engine, reason

    def __getattr__(self, name: str) -> Any:
        kept = vars(self)
        if name == "variance" and "P" in kept:
            return np.diagonal(self.P, axis1=-2, axis2=-1).real.copy()
        if name == "rejected" and "innovations" in kept:
            return np.zeros(self._shape, bool)
        if name in _KEPT:
            held = ", ".join(self._fields())
            raise AttributeError(f"this Track holds {held}, but not {name}; see the driver's keep")
        if name in ("sigma", "log_likelihood"):  # a property whose field is missing lands here
            return getattr(self, "variance" if name == "sigma" else "log_likelihoods")
        raise AttributeError(f"'Track' object has no attribute {name!r}")

    @property
    def sigma(self) -> NDArray[Any]:
        """The standard deviations, (T, n)."""
        sigma: NDArray[Any] = np.sqrt(self.variance)
        return sigma

    @property
    def log_likelihood(self) -> Any:
        """The log-likelihood of all the readings: a float, or (S,) for many series."""
        total = self.log_likelihoods.sum(axis=-1, dtype=float)
        return total if total.ndim else float(total)

    def to_frame(
        self,
        names: Sequence[str] | None = None,
        *,
        sensors: Sequence[str] | None = None,
        index: Any = None,
        library: str = "pandas",
    ) -> Any:
        """A data frame of what was kept, with T rows, or S T rows for many series.

        `names` are those of the n components, by default x0, x1, ...; each comes with its standard
        deviation. `sensors` are those of the b readings, by default z0, z1, ...; each has its
        innovation and that one's standard deviation. `index` labels the T steps, by default as
        the pandas input did. With `library="polars"`, the labels are the first columns.

        >>> import kalfold as kf
        >>> track = kf.smooth(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2, 4, 6], (0, 1))
        >>> track.to_frame(["level"], index=[1871, 1872, 1873])
              level  level_sigma
        1871    3.0          0.5
        1872    3.0          0.5
        1873    3.0          0.5
        """
        columns = frames.named_columns(self._fields(), names, sensors)
        return frames.frame(columns, self._shape, self.index if index is None else index, library)

    def _fields(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in _KEPT if name in vars(self)}

    def __len__(self) -> int:
        return self._shape[0]

    def __getitem__(self, place: int | slice) -> Any:
        if not isinstance(place, Integral | slice):
            raise TypeError(
                f"a Track takes a position or a slice, not {place!r}; its arrays are attributes, "
                "as in track.x, and to_frame() has labels"
            )
        if not isinstance(place, slice) and not -len(self) <= place < len(self):
            raise IndexError(f"there is no place {place} in a Track of length {len(self)}")
        many, chosen = len(self._shape) == 2, range(len(self))[place]
        fields = {name: array[place] for name, array in self._fields().items() if name != "states"}
        if "states" in vars(self):
            fields["states"] = self.states[place] if many else _picked(self, place)
        shape = ((len(chosen),) if isinstance(chosen, range) else ()) + self._shape[1:]
        if many:
            return Track(fields, shape, self.last[place], self.engine, self.reason, self.index)
        if isinstance(chosen, int):
            return _one_step(fields)
        last = self.last if chosen and chosen[-1] == len(self) - 1 else None
        if "states" in fields and chosen:
            last = _picked(self, chosen[-1])
        index = None if self.index is None else self.index[place]
        return Track(fields, shape, last, self.engine, self.reason, index)

    def __iter__(self) -> Iterator[Any]:
        return (self[place] for place in range(len(self)))

    def __reduce__(self) -> Any:
        rest = {name: vars(self)[name] for name in ("last", "engine", "reason", "index")}
        arguments = {"fields": self._fields(), "shape": self._shape, **rest}
        return sys.modules["kalfold"]._restore, (VERSION, "Track", arguments, None)

    def __repr__(self) -> str:
        return display.text(self._fields(), self._shape, self.index, self.engine)

    def _repr_html_(self) -> str:
        return display.html(self._fields(), self._shape, self.index, self.engine)


def _one_step(fields: dict[str, Any]) -> Any:
    if "x" in fields and "P" in fields:
        return Estimate(fields["x"].copy(), fields["P"].copy())
    if "states" in fields:
        return fields["states"]
    return SimpleNamespace(**{name: value.copy() for name, value in fields.items()})


def _picked(track: Track, place: int | slice) -> Any:
    """Some steps of `states`, which is one state with its arrays stacked, or a list of states."""
    try:
        spec, arrays = flatten(track.states)
        stacked = [(len(track), *np.shape(leaf)) for leaf in flatten(track.last)[1]]
    except UntraceableError:
        return track.states[place]
    if type(track.states) is list and (not arrays or stacked != list(map(np.shape, arrays))):
        return track.states[place]
    return unflatten(spec, [array[place].copy() for array in arrays])
