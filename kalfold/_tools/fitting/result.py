"""What a fit found, and how far to trust it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` returns.

    | attribute | |
    |---|---|
    | `params` | the values found, by name |
    | `step` | `build(**params)` |
    | `log_likelihood` | that of `step`, summed over the series |
    | `converged` | whether this is a maximum, with every parameter determined or at a bound |
    | `message` | the same in words, with the reason if it is not |
    | `standard_errors` | by name; NaN at a bound, infinite for what the data do not determine |
    | `at_bound` | for each parameter that went to a bound, that bound |
    | `evaluations` | how many likelihoods the search took |

    >>> import kalfold as kf
    >>> noise = lambda Z: kf.kalman_linear(Phi=1, Xi=0, A=1, Z=Z)
    >>> kf.fit(noise, [3, 5, 10], kf.diffuse(1), start={"Z": 1})  # doctest: +ELLIPSIS
    Fit: converged. Log-likelihood -5.95213 after ... evaluations.
      Z = 13 ± 1...
    """

    params: dict[str, float]
    step: Any
    log_likelihood: float
    converged: bool
    message: str
    standard_errors: dict[str, float]
    at_bound: dict[str, float]
    evaluations: int

    def __repr__(self) -> str:
        lines = [
            f"Fit: {self.message}. Log-likelihood {self.log_likelihood:.6g} "
            f"after {self.evaluations} evaluations."
        ]
        for name, value in self.params.items():
            if name in self.at_bound:
                lines.append(f"  {name} = {value:.5g}, at its bound of {self.at_bound[name]:g}")
            else:
                lines.append(f"  {name} = {value:.5g} ± {self.standard_errors[name]:.4g}")
        return "\n".join(lines)
