"""Box and Jenkins's models, in Harvey's state-space form."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import Array, checks, outer, xp
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_count
from ...core.noise import Noise
from .components import Parts
from .discretize import covariance_matrix
from .model import Matrices, Model, ReadyMade, require_size
from .stationary import repeated

if TYPE_CHECKING:
    from ..._arrays.basics import Numbers


def arima(
    q: Numbers,
    *,
    ar: Numbers = (),
    ma: Numbers = (),
    d: int = 0,
    seasonal_ar: Numbers = (),
    seasonal_ma: Numbers = (),
    seasonal_d: int = 0,
    period: int | None = None,
) -> Model:
    """A series whose d-th difference w follows `w[t] = ar·w[t-1:] + e[t] + ma·e[t-1:]`.

    The shocks e have the variance `q`, and the signs are those of R and statsmodels. The seasonal
    terms multiply these, at lags of `period`. The first state is the series itself, which is
    read exactly if Z is 0. `dt` must be a whole number.

    >>> import kalfold as kf
    >>> model = arima(1, ar=[0.5], d=1)
    >>> step = kf.kalman_linear(**model(1), Z=0)
    >>> kf.forecast(step, 2, kf.fold(step, [10, 18], model.prior())).expected[:, 0].round(9)
    array([22., 24.])
    """
    terms = {"ar": ar, "ma": ma, "seasonal_ar": seasonal_ar, "seasonal_ma": seasonal_ma}
    return Arima(
        q, {name: _terms(value, name) for name, value in terms.items()}, d, seasonal_d, period
    )


class Arima(ReadyMade):
    """Its first `lags` states are the series' latest values, and the rest are the ARMA of w."""

    def __init__(
        self, q: Numbers, terms: dict[str, Array], d: int, seasonal_d: int, period: int | None
    ) -> None:
        d, seasonal_d = checked_count(d, "d", 0), checked_count(seasonal_d, "seasonal_d", 0)
        ar, ma, seasonal_ar, seasonal_ma = terms.values()
        if period is None and (seasonal_d or len(seasonal_ar) or len(seasonal_ma)):
            raise KalmanError("seasonal_ar, seasonal_ma and seasonal_d need a period")
        s = 1 if period is None else checked_count(period, "period")
        self.lags = m = d + s * seasonal_d
        r = max(len(ar) + s * len(seasonal_ar), 1 + len(ma) + s * len(seasonal_ma))
        require_size(m + r, "arima", "for a long period, combine it with seasonal")
        stem = "arma" if m else "arima"
        self.names = (
            *[f"arima_lag{k}" if k else "arima" for k in range(m)],
            *[f"{stem}_ahead{k}" if k else stem for k in range(r)],
        )

        one, q = np.ones(1), covariance_matrix(q, "q", 1, "the shock")[0, 0]
        memory = 0.0 - _times(_times(np.eye(1, r + 1)[0], ar, -1, 1), seasonal_ar, -1, s)[1:]
        shock = _times(_times(np.eye(1, r)[0], ma, 1, 1), seasonal_ma, 1, s)
        self.Phi = np.where(np.arange(r) == 0, memory[:, None], np.eye(r, k=1))
        if m:
            differences = np.eye(1, m + 1)[0]
            for lag in [1] * d + [s] * seasonal_d:
                differences = _times(differences, one, -1, lag)
            newest = np.concatenate([0.0 - differences[1:], self.Phi[0]])
            below = np.concatenate([np.zeros((r, m)), self.Phi], 1)
            shifts = [np.eye(m - 1, m + r)] * (m > 1)
            self.Phi = np.concatenate([newest[None], *shifts, below])
            shock = np.concatenate([np.eye(1, m)[0], shock])
        self.Xi = xp.hermitian(outer(shock * q, shock))
        orders = {"d": d, "seasonal_d": seasonal_d, "period": None if period is None else s}
        self._recipe = ("arima", {"q": q, **terms, **orders})

    def _at(self, dt: Array, regressors: Array) -> Matrices:
        Phi, Xi = repeated((self.Phi.copy(), self.Xi.copy()), dt)
        return {"Phi": Phi, "Xi": Xi, "A": np.eye(1, len(self))}

    def _components(self) -> Parts:
        return {"arima": [0]}

    def _long_run(self, drifting: int = 0) -> tuple[Noise, Array]:
        return Model._long_run(self, self.lags)


def _terms(given: Numbers, name: str) -> Array:
    if checks.has_no_rows(given):
        return np.zeros(0)
    terms = checks.finite(checks.flat(given, name, float), name)
    if xp.is_complex(terms):
        raise KalmanError(f"{name} must hold real numbers, but is {given!r}")
    return terms


def _times(polynomial: Array, terms: Array, sign: int, lag: int) -> Array:
    """The product with `1 + sign * (terms[0] B^lag + terms[1] B^(2 lag) + ...)`, which fits."""
    if not len(terms):
        return polynomial
    places = np.arange(len(polynomial)) - lag * np.arange(1, len(terms) + 1)[:, None]
    shifted = np.where(places >= 0, polynomial[np.maximum(places, 0)], 0.0)
    product: Array = polynomial + sign * terms @ shifted
    return product
