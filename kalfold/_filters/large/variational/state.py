"""The variational filter's state, and all that its P carries between the halves of a step."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...._arrays import Array, checks, xp
from ..base import LargeState, mean_and_covariance
from ..covariance import Covariance
from ..operators import Operator, doubled
from .audit import Audit

if TYPE_CHECKING:
    from ...._arrays.basics import Numbers


class Forecast(Covariance):
    """`Phi P Phiᴴ + Xi` in full. Its `variances` are right only if P's rest is diagonal."""

    def __init__(self, Phi: Operator, P: Covariance, Xi: Covariance) -> None:
        self.parts, factor = (Phi, P, Xi), np.hstack([Phi.times(P.factor), Xi.factor])

        def rest(block: Array) -> Array:
            return Phi.times(P.rest_times(Phi.back(block))) + Xi.rest_times(block)

        if P.variances.any():
            super().__init__(Phi.spread(P.variances) + Xi.variances, factor, rest)
        else:
            super().__init__(Xi.variances, factor, Xi.correlated)


class Carried(Covariance):
    """A state's P. Below full rank it has an `audit`, and if it is predicted its full `forecast`.

    They belong to P, so that a loop over `x, P = step((x, P), z)` loses neither.
    """

    def __init__(
        self, P: Covariance, like: Array, audit: Audit | None, forecast: Forecast | None
    ) -> None:
        # One memory order, since the last bits of a product depend on it.
        factor = np.ascontiguousarray(P.factor, like.dtype)
        super().__init__(P.variances.astype(like.real.dtype), factor, P.correlated, P.rest)
        self.audit, self.forecast = audit, forecast

    def doubled(self) -> Covariance:
        return self.with_factor(doubled(self.factor))

    def _arguments(self) -> dict[str, object]:
        arguments = super()._arguments()
        if self.audit:
            arguments |= {"_errors": self.audit.errors, "_audit": self.audit[1:]}
        if self.forecast:
            Phi, P, Xi = self.forecast.parts
            arguments |= {"_Phi": Phi.given, "_forecast": (P, Xi)}
        return arguments


class Variational(LargeState):
    """The variational filter's state: the mean `x` (n,), and `P = rest + factor factorᴴ`.

    `factor` is (n, r). After a step `rest` is a diagonal (n,); in a prior it is any covariance.
    The state unpacks as `x, P`, where P is an operator with `@`, `diagonal()` and `toarray()`.

    >>> state = Variational([0, 0], rest=1, factor=[[1], [2]])
    >>> state.variance, state.P @ [1, 0]
    (array([2., 5.]), array([2., 2.]))
    """

    def __init__(
        self,
        x: Numbers,
        rest: Numbers,
        factor: Numbers | None = None,
        *,  # the others are for pickles
        _errors: Array | None = None,
        _audit: tuple[int, float, bool, float] = (1, 1.0, False, 1.0),
        _Phi: object = None,
        _forecast: tuple[Carried, Carried] | None = None,
    ) -> None:
        self.x, P = mean_and_covariance(x, rest)
        audit = None if _errors is None else Audit(_errors, *_audit)
        forecast = None
        if _forecast:
            forecast = Forecast(Operator(_Phi, "Phi"), *(part.doubled() for part in _forecast))
        if factor is not None and xp.numbers(factor, "factor").size:
            self.x, n = self.x.astype(xp.working_type((self.x, factor), 0)), self.x.size
            more = checks.finite(checks.matrix(factor, "factor", upright=True), "factor")
            checks.shaped(more, "factor", (n, more.shape[1]), f"x has {n}")
            P = P.with_factor(np.hstack([P.factor, more]))
        elif isinstance(rest, Carried):
            audit, forecast = rest.audit, rest.forecast
        self._P = Carried(P, self.x, audit, forecast)

    @property
    def P(self) -> Carried:  # type: ignore[override]
        """The covariance, as an operator."""
        return self._P

    @property
    def rest(self) -> object:
        """The part of P that is not in the factor."""
        return self._P.rest

    @property
    def factor(self) -> Array:
        """The directions along which errors are correlated, (n, r)."""
        return self._P.factor

    def _arguments(self) -> dict[str, object]:
        return {"x": self.x, **self._P._arguments()}
