"""What a fit found, and how far to trust it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic

import numpy as np

from ..._arrays import Array
from ..._stored.format import Reduced, stored

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    from ..._filters.seam import Filter

    Made = TypeVar("Made", covariant=True, default=Filter)
else:
    from typing import TypeVar

    Made = TypeVar("Made", covariant=True)


@dataclass(frozen=True, repr=False)
class Fit(Generic[Made]):
    """What `fit` returns.

    | attribute | |
    |---|---|
    | `params` | the values found, by name: a float, or an array of its start's shape |
    | `step` | `build(**params)` |
    | `log_likelihood` | that of `step`, summed over the series |
    | `converged` | whether this is a maximum, with every parameter determined or at a bound |
    | `message` | the same in words, with the reason if it is not |
    | `standard_errors` | like `params`; NaN at a bound, infinite where the data cannot tell |
    | `covariance` | (k, k), of all the entries of `params` in order, each array flattened |
    | `at_bound` | for each parameter that went to a bound, that bound |
    | `aic`, `bic` | Akaike's and Schwarz's criteria, by the marginal likelihood; lower is better |
    | `evaluations` | how many likelihoods the search took |
    | `reason` | None, or why the gradient was taken by differences, which is slower |

    >>> import kalfold as kf
    >>> noise = lambda Z: kf.kalman_linear(Phi=1, Xi=0, A=1, Z=Z)
    >>> kf.fit(noise, [3, 5, 10], kf.diffuse(1), start={"Z": 1})  # doctest: +ELLIPSIS
    Fit: converged. Log-likelihood -5.95213 after ... evaluations.
      Z = 13 ± 1...
    """

    params: dict[str, Any]
    step: Made
    log_likelihood: float
    converged: bool
    message: str
    standard_errors: dict[str, Any]
    at_bound: dict[str, Any]
    evaluations: int
    # A Fit of format 1 has none of these.
    aic: float = field(default=math.nan, compare=False)
    bic: float = field(default=math.nan, compare=False)
    covariance: Array = field(default_factory=lambda: np.zeros((0, 0)), compare=False)
    reason: str | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        lines = [
            f"Fit: {self.message}. Log-likelihood {self.log_likelihood:.6g} "
            f"after {self.evaluations} evaluations."
        ]
        for name, values in self.params.items():
            ends = np.broadcast_to(self.at_bound.get(name, np.nan), np.shape(values))
            for place, value in np.ndenumerate(values):
                error = np.asarray(self.standard_errors[name])[place]
                told = f" ± {error:.4g}"
                if not np.isnan(ends[place]):
                    told = ", at a bound" if place else f", at its bound of {ends[place]:g}"
                lines.append(f"  {name}{list(place) or ''} = {value:.5g}{told}")
        return "\n".join(lines)

    def __reduce__(self) -> Reduced:
        return stored("Fit", vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        variances = np.square(list(state["standard_errors"].values()))
        unknown = np.where(np.eye(len(variances)), variances, np.nan)
        vars(self).update(state, covariance=unknown)
