"""What a fit found, how far to trust it, and what it makes of its data."""

from __future__ import annotations

import math
import pickle
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.frames import Frame
from ..._arrays.errors import KalmanError
from ..._drivers import views
from ..._drivers.results import Track, display, frames
from ..._drivers.results.labels import Library
from ..._drivers.results.rows import Rows
from ..._filters.desktop.display import html_table
from ..._stored.format import Reduced, stored
from ..diagnostics import Diagnosis, diagnose
from ..models.components import Parts, components
from ..models.model import Model
from .data import Data
from .parameters import named
from .precision import Precision

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    from ..._filters.filter import Filter

    Made = TypeVar("Made", covariant=True, default=Filter)
else:
    from typing import TypeVar

    Made = TypeVar("Made", covariant=True)

Tried = dict[tuple[tuple[int, int, int], tuple[int, int, int]], float]


@dataclass(frozen=True, repr=False)
class Fit(Generic[Made]):
    """What `fit` and `fit_arima` return. It prints as a table, and keeps a copy of its data.

    | attribute | |
    |---|---|
    | `params` | the values found, by name: a float, or an array of its start's shape |
    | `step`, `prior` | `build(**params)`, and the prior that goes with it |
    | `log_likelihood` | that of `step`, summed over the series |
    | `converged` | whether this is a maximum, with every parameter determined or at a bound |
    | `message` | the same in words, with the reason if it is not |
    | `standard_errors` | like `params`; NaN at a bound, infinite where the data cannot tell |
    | `covariance` | (k, k), of all the entries of `params` in order, each array flattened |
    | `at_bound` | for each parameter that went to a bound, that bound |
    | `aic`, `bic` | Akaike's and Schwarz's criteria, by the marginal likelihood; lower is better |
    | `evaluations` | how many likelihoods the search took |
    | `reason` | None, or why the gradient was taken by differences, which is slower |
    | `order`, `seasonal` | from `fit_arima`: (p, d, q) and (P, D, Q) |
    | `tried` | from `fit_arima`: the AIC of each `(order, seasonal)` that it tried, best first |

    >>> import kalfold as kf
    >>> noise = lambda Z: kf.kalman_linear(Phi=1, Xi=0, A=1, Z=Z)
    >>> found = kf.fit(noise, [3, 5, 10], kf.diffuse(1), start={"Z": 1})
    >>> found  # doctest: +ELLIPSIS
    Fit: converged. Log-likelihood -5.95213 after ... evaluations.
      Z = 13 ± 1...
    AIC 12.81, BIC 11.50
    >>> found.forecast(1).expected.round(9)
    array([[6.]])
    """

    params: dict[str, Any]
    step: Made
    log_likelihood: float
    converged: bool
    message: str
    standard_errors: dict[str, Any]
    at_bound: dict[str, Any]
    evaluations: int
    # A Fit of an earlier release may have none of these.
    aic: float = field(default=math.nan, compare=False)
    bic: float = field(default=math.nan, compare=False)
    covariance: Array = field(default_factory=lambda: np.zeros((0, 0)), compare=False)
    reason: str | None = field(default=None, compare=False)
    prior: Any = field(default=None, compare=False)
    order: tuple[int, int, int] | None = field(default=None, compare=False)
    seasonal: tuple[int, int, int] | None = field(default=None, compare=False)
    tried: Tried = field(default_factory=dict, compare=False)
    _data: dict[str, Any] | None = field(default=None, compare=False)  # the arguments of a Data
    _parts: tuple[Parts, int] | None = field(default=None, compare=False)
    # A count of first readings and the state after them, where that spares a long diffuse start.
    _resumed: tuple[int, object] | None = field(default=None, compare=False)

    def scan(self, *, keep: views.Keep | None = None) -> Track:
        """`scan` of the data that were fitted; for several series, `scan_many`."""
        return self._held().run(self._steps(), self.prior, keep)

    def smooth(self, *, keep: views.KeepSmoothed = ("x", "P", "expected", "D")) -> Track:
        """`smooth` of the data that were fitted, with the signal; or `smooth_many`."""
        return self._held().run(self._steps(), self.prior, keep, smooth=True)

    def forecast(self, ahead: int | Iterable[object]) -> Track:
        """`forecast` from the end of the data, whose dates it carries on.

        `ahead` is a count, later dates or the future packets. If the packets were
        `columns(regressors, z)`, it may be the future regressors alone, (H, k).
        """
        return self._held().forecast(self._steps(), ahead, self._past("x"))

    def diagnose(self, *, lags: int | None = None, probability: float = 0.99) -> Diagnosis:
        """`diagnose` of the data that were fitted. For several series, a list with one for each."""
        track = self._past(("innovations", "D", "rejected"))
        if len(track._shape) == 1:
            return diagnose(track, lags=lags, probability=probability)
        return [  # type: ignore[return-value]
            diagnose(one, lags=lags, probability=probability)
            if (np.isfinite(one.innovations) & np.isfinite(one.D.diagonal(0, 1, 2))).any()
            else None
            for one in track
        ]

    def components(self) -> dict[str, Track]:
        """The smoothed parts of the `Model` that `build` called: see `Model.components`."""
        if self._parts is None:
            raise KalmanError(
                "build called no Model, so the states have no names: take them from smooth(), or "
                "pass that to model.components"
            )
        return components(self.smooth(keep=("x", "P")), *self._parts)

    def to_frame(self, *, library: Library = "pandas") -> Frame:
        """A data frame with the `estimate` and `standard_error` of each parameter's entries."""
        names, values = zip(*self._entries(self.params), strict=True)
        errors = [error for _, error in self._entries(self.standard_errors)]
        columns = [("estimate", np.array(values)), ("standard_error", np.array(errors))]
        return frames.frame(columns, Rows((len(names),), (), list(names), None, None), library)

    def _held(self) -> Data:
        if self._data is None:
            raise KalmanError(
                "this Fit was stored without its data: pass them to scan, with its step"
            )
        return Data(**self._data)

    def _past(self, keep: views.Keep) -> Track:
        """A scan, or as much of one as a forecast or a diagnosis needs."""
        return (
            self._held().resumed(self.step, *self._resumed)
            if self._resumed
            else self.scan(keep=keep)
        )

    def _steps(self) -> object:
        return self.step

    def _entries(self, given: dict[str, Any], series: int = 0) -> list[tuple[str, Any]]:
        """Each entry with its label; NaN if it is not given. `series` counts leading axes."""
        return [
            (
                f"{name}{list(place) or ''}",
                np.broadcast_to(given.get(name, np.nan), np.shape(values))[(..., *place)],
            )
            for name, values in self.params.items()
            for place in np.ndindex(np.shape(values)[series:])
        ]

    def _caption(self) -> str:
        title = "Fit" if self.order is None else f"Fit of ARIMA{self.order}"
        title += str(self.seasonal) if any(self.seasonal or ()) else ""
        return (
            f"{title}: {self.message}. Log-likelihood {self.log_likelihood:.6g} "
            f"after {self.evaluations} evaluations."
        )

    def _criteria(self) -> str:
        among = f", the lowest AIC of {len(self.tried)} tried" * (len(self.tried) > 1)
        return "" if math.isnan(self.aic) else f"AIC {self.aic:.2f}, BIC {self.bic:.2f}{among}"

    def _rows(self) -> list[list[str]]:
        """The label, value and error of each entry."""
        fields = map(self._entries, (self.params, self.standard_errors, self.at_bound))
        return [
            [
                display.printable(name),
                f"{value:.5g}",
                f"± {error:.4g}"
                if np.isnan(end)
                else f"at its bound of {end:g}"
                if name in self.params
                else "at a bound",
            ]
            for (name, value), (_, error), (_, end) in zip(*fields, strict=True)
        ]

    def __repr__(self) -> str:
        rows = self._rows()
        names, values = (max(len(row[k]) for row in rows) for k in (0, 1))
        lines = [f"  {name:>{names}} = {value:<{values}} {error}" for name, value, error in rows]
        return "\n".join([display.printable(self._caption()), *lines, self._criteria()]).rstrip()

    def _repr_html_(self) -> str:
        caption = f"{self._caption()} {self._criteria()}"
        return html_table(caption, ["", "estimate", "standard error"], self._rows())

    def __reduce__(self) -> Reduced:
        fields = dict(vars(self))
        for name in "_data", "prior":
            try:
                pickle.dumps(fields.get(name))
            except (pickle.PicklingError, AttributeError, TypeError):  # the rest is still of use
                fields[name] = fields["_data"] = None
        return stored(type(self).__name__, fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        variances = np.square(list(state["standard_errors"].values()))
        unknown = np.where(np.eye(len(variances)), variances, np.nan)
        vars(self).update(state, covariance=unknown, tried={})


def verdicts(found: Precision, series: int | slice = 0) -> dict[str, Any]:
    """The fields of a Fit that tell where one search ended, or a slice of them."""
    messages = [
        "; ".join([f"not converged: {doubt}" if doubt else "converged", *remarks])
        for doubt, remarks in zip(found.doubts, found.remarks, strict=True)
    ]
    ends = named(found.shapes, found.ends[series])
    converged = np.array([not doubt for doubt in found.doubts])[series]
    return {
        "params": named(found.shapes, found.values[series]),
        "standard_errors": named(found.shapes, found.errors[series]),
        "at_bound": {name: end for name, end in ends.items() if not np.isnan(end).all()},
        "covariance": found.covariance[series],
        "converged": converged if converged.ndim else bool(converged),
        "message": messages[series],
    }


def parts_of(model: Model | None) -> tuple[Parts, int] | None:
    return None if model is None else (model._components(), len(model))


def criteria(cost: Any, parameters: Any, readings: Any) -> dict[str, Any]:
    """From minus the log-likelihood."""
    found = {
        "aic": 2 * (cost + parameters),
        "bic": 2 * cost + np.log(np.maximum(readings, 1)) * parameters,
    }
    return {name: value if np.ndim(value) else float(value) for name, value in found.items()}
