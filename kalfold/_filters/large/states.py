"""What the states of the large filters share, and how a step reads one."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._arrays import Array, checks, xp
from ..._arrays.errors import KalmanError
from ..._stored.format import stored
from ...core.state import Implicit, State
from ..base import Filter
from ..kalman import Layout
from . import covariance, operators
from .covariance import Covariance


class LargeState(Implicit):
    """A state whose P is an operator."""

    _holds_arrays = False

    @property
    def variance(self) -> Array:
        """The diagonal of P, (n,)."""
        return self.P.diagonal()

    def _dense(self) -> tuple[Array, Array]:
        return self.x, self.P.toarray()

    def __reduce_ex__(self, protocol: object) -> Any:
        """Stored as a filter is: by `_recipe`, the public call that rebuilds it."""
        return stored(*self._recipe)


class LargeFilter(Filter):
    _untraceable = "a filter for large states works on whole arrays, through numpy"
    _keeps = ("x", "variance")
    _unsmoothable = property(lambda self: f"P as a matrix, which {self._recipe[0]} never forms")
    kind: int

    def _layout(self, state: LargeState, packet: Any) -> tuple[Layout, Any]:
        """The layout of a step, which works in double precision, and the type of its result."""
        layout = Layout(state, self.kind | xp.kind(packet))
        result, layout.dtype = layout.dtype, np.result_type(layout.dtype, float)
        return layout, result


def mean_and_covariance(prior: Any) -> tuple[Array, Covariance]:
    """A checked copy of any prior's x, in its own shape and type, and of its P."""
    if isinstance(prior, State) and not prior._determined():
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
