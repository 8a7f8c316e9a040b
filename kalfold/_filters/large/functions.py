"""A model's f or h on many states at once, checked for what it returns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._arrays import Array, Shape, checks, xp
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_function
from ..nonlinear.lines import difference
from .operators import Operator, require_real

Residual = Callable[[Array, Array], object]


class Function:
    """A user's function or linear map `name`, and what takes the place of `a - b` in its values.

    A `vectorized` function is given all the states in one call.
    """

    def __init__(
        self, given: object, name: str, residual: Residual | None, vectorized: bool = False
    ) -> None:
        self.name, self.vectorized, self.reads = name, vectorized, name in ("h", "A")
        linear = name in ("Phi", "A")
        self.map = Operator(given, name, self.reads) if linear else self._read(given, name)
        self.given, self.kind = given, 0
        if isinstance(self.map, Operator):
            self.given, self.kind = self.map.given, self.map.kind
        self._residual_name = "residual" if self.reads else "state_residual"
        self.residual = (
            None if residual is None else checked_function(residual, self._residual_name)
        )

    def _read(self, given: object, name: str) -> Operator | Callable[[Array], object]:
        if callable(given) and not Operator.is_hidden(given):
            return given
        return Operator(given, name, self.reads)

    def __call__(self, states: Array, shape: Shape, size: int | None) -> tuple[Array, Shape]:
        """The values (N, size) at states (N, n) of this shape, and the shape that one came in.

        h may be undefined for a sensor, since only a `Reading` knows whether that matters.
        """
        name, count = "the result of " + self.name, len(states)
        if isinstance(self.map, Operator):
            values = self._mapped(self.map, states)
        elif self.vectorized:
            values = xp.numbers(self.map(states.reshape(count, *shape).copy()), name)
            if values.shape[:1] != (count,):
                raise KalmanError(
                    f"{name} has shape {values.shape}, but with vectorized=True it must have a row "
                    f"for each of the {count} members"
                )
        else:
            each = [xp.numbers(self.map(x), name) for x in states.reshape(count, *shape).copy()]
            if len(shapes := {value.shape for value in each}) > 1:
                raise KalmanError(f"{name} has shapes {sorted(shapes)}, but must keep to one")
            values = np.array(each)
        came, values = values.shape[1:], values.reshape(count, values.size // count)
        if came[1:] not in ((), (1,)):
            raise KalmanError(f"{name} has shape {came}, but must be a number or a vector")
        if size not in (None, values.shape[1]):
            owner = "Z" if self.reads else "x"
            raise KalmanError(
                f"{name} has shape {came}, but {owner} has {checks.entries(size or 0)}"
            )
        require_real(values, name, states)
        if not self.reads:
            checks.finite(values, name)
        return values.astype(states.dtype, copy=False), came

    def _mapped(self, linear: Operator, states: Array) -> Array:
        if linear.shape and not linear.shape[0]:
            return np.empty((len(states), 0))
        if linear.shape:
            rows, n = linear.shape[0], states.shape[1]
            if linear.shape != (wanted := (rows if self.reads else n, n)):
                raise KalmanError(f"{self.name} has shape {linear.shape}, but must be {wanted}")
        values = linear.times(states.T).T
        require_real(values, self.name, states)
        values[:, linear.undefined] = np.nan
        return values

    def difference(self, shape: Shape) -> Callable[[Array, Array], Array] | None:
        """The user's residual, for flat values that it expects in this shape."""
        return difference(self.residual, self._residual_name, shape)
