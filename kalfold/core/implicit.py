"""What the states that do not carry P itself have in common."""

from .._arrays import Array, const, xp
from .state import State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator

    from typing_extensions import Self

    from .._arrays import DType, Shape


class Implicit(State):
    """A state that forms P on request, and otherwise acts as a 2-tuple."""

    _holds_arrays = True
    if TYPE_CHECKING:
        x: Array

        def _matrix(self) -> Array: ...

    @property
    def P(self) -> Array:
        """The covariance, (n, n); a number if x is one."""
        P = self._matrix()
        return P if xp.shape(self.x) else xp.reshape(P, ())

    @property
    def variance(self) -> Array:
        """The diagonal of P, (n,)."""
        return xp.copy(xp.diagonal(self._matrix()))

    def _recast(self, shape: "Shape | None" = None, dtype: "DType | None" = None) -> "Self":
        parts = []
        for part, _, role in self._items():
            if role != "form":
                part = xp.cast(part, dtype) if role == "number" else xp.promote(part, dtype)
            if role == "vector":
                part = xp.reshape(part, (-1,) if shape is None else shape)
            parts.append(part)
        return type(self)(*parts)

    def _arguments(self) -> "dict[str, object]":
        """Those with which its class would build it again."""
        return {name: part for part, name, _ in self._items()}

    def __iter__(self) -> "Iterator[Array]":
        return iter((self.x, self.P))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int) -> Array:  # type: ignore[override]
        return self.x if index in (0, -2) else (self.x, self.P)[index]

    def __repr__(self) -> str:
        return "%s(x=%r, P=%r)" % (type(self).__name__, self.x, self.P)
