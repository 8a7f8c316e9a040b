"""What the states of the large filters share, and how a step reads one."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._arrays import Array, checks, xp
from ..._arrays.errors import KalmanError
from ..._stored.format import reduce_filter
from ...core.factored import State
from ..base import Filter, Layout
from . import covariance, operators
from .covariance import Covariance


class LargeState(State):
    """A state whose P is an operator."""

    _equations = "large"
    _holds_arrays = False

    @property
    def variance(self) -> Array:
        """The diagonal of P, (n,)."""
        return self.P.diagonal()

    def __reduce__(self) -> Any:
        """Stored as a filter is: by `_recipe`, the public call that rebuilds it."""
        return reduce_filter(self)


class LargeFilter(Filter):
    _untraceable = "a filter for large states works on whole arrays, through numpy"
    _keeps = ("x", "variance")
    kind: int

    def _step(self, state: Any, packet: Any) -> Any:
        return self._advance(state, packet).state

    def _layout(self, state: LargeState, packet: Any) -> tuple[Layout, Any]:
        """The layout of a step, which works in double precision, and the type of its result."""
        layout = Layout(state, self.kind | xp.kind(packet))
        result, layout.dtype = layout.dtype, np.result_type(layout.dtype, float)
        return layout, result

    def _rewind(self, state: Any, packet: Any, later: Any) -> Any:
        raise KalmanError(f"smoothing needs P as a matrix, which {self._recipe[0]} never forms")


def mean_and_covariance(prior: Any) -> tuple[Array, Covariance]:
    """A checked copy of any prior's x, in its own shape and type, and of its P."""
    may_be_vague = getattr(prior, "_equations", None) in ("diffuse", "information")
    if may_be_vague and not np.isfinite(prior.variance).all():
        raise KalmanError("a large filter needs a finite P: give it (x, P), not diffuse(n)")
    x, P = prior if isinstance(prior, State) else checks.fields(prior, "(x, P)", "the prior")
    dtype = xp.working_type((x, P), operators.kind(P))
    n = len(checks.finite(checks.flat(x, "x"), "x"))
    cov = covariance.sized(covariance.checked(P, "P"), "P", n, "x")
    return xp.numbers(x, "x").astype(dtype)[()], cov


def whole(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not checks.is_whole(value) or value < least:
        raise KalmanError(f"{name} must be a whole number from {least} up, but is {value!r}")
    return int(value)


def between(value: Any, name: str, least: float, limit: float) -> float:
    if not least <= checks.real_number(value, name) < limit:
        raise KalmanError(f"{name} must be a number in [{least:g}, {limit:g}), but is {value!r}")
    return float(value)
