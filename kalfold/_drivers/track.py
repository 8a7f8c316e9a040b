"""The record of a run."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.covariance import Estimate
from .views import FIELDS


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
        if name in (*FIELDS, "states"):
            held = ", ".join(field for field in (*FIELDS, "states") if field in kept)
            raise AttributeError(f"this Track holds {held}, but not {name}; see the driver's keep")
        if name in ("sigma", "log_likelihood"):  # a property whose field is missing lands here
            return getattr(self, "variance" if name == "sigma" else "log_likelihoods")
        raise AttributeError(f"'Track' object has no attribute {name!r}")

    @property
    def sigma(self) -> NDArray[Any]:
        """The standard deviations, (T, n)."""
        return np.sqrt(self.variance)

    @property
    def log_likelihood(self) -> Any:
        """The log-likelihood of all the readings: a float, or (S,) for many series."""
        total = self.log_likelihoods.sum(axis=-1, dtype=float)
        return total if total.ndim else float(total)

    def __len__(self) -> int:
        return self._shape[0]

    def __getitem__(self, place: int) -> Any:
        """The estimate after one packet; of many series, the Track of one."""
        if len(self._shape) == 1:
            return Estimate(self.x[place].copy(), self.P[place].copy())
        fields = {name: vars(self)[name][place] for name in FIELDS if name in vars(self)}
        return Track(fields, self._shape[1:], self.last[place], self.engine, self.reason)

    def __iter__(self) -> Iterator[Any]:
        return (self[place] for place in range(len(self)))

    def __repr__(self) -> str:
        return f"<Track of {' x '.join(map(str, self._shape))} steps, engine {self.engine}>"
