"""What an array is to a type checker, and the two numbers that are not."""


def const(flag: "T") -> "T":
    """MicroPython's compiler knows this name, and leaves out the code that the flag turns off."""
    return flag


TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any, Protocol, TypeAlias, TypeVar

    import numpy as np
    from numpy.typing import NDArray

    T = TypeVar("T")

    class Shaped(Protocol):
        @property
        def shape(self) -> tuple[int, ...]: ...

    Array: TypeAlias = NDArray[Any]  # or what acts like one: a traced array, or a board's `Matrix`
    # A number, nested lists, an array, a data frame, a sparse matrix.
    Numbers: TypeAlias = complex | Sequence[Any] | Shaped

    class Law(Protocol):
        """Such as `poisson()`."""

        def _with(self, step: Any) -> Any: ...

    Spread: TypeAlias = (
        Numbers | Callable[[Array], Numbers] | Law
    )  # a covariance, or what gives one
    Flag: TypeAlias = Array | bool  # a condition, which compiled code learns only as it runs
    DType: TypeAlias = np.dtype | type  # a board has just `float` and `complex`
    Binary: TypeAlias = Callable[[Array, Array], Array]
    Shape: TypeAlias = tuple[int, ...]
else:
    Array = DType = Flag = Shape = object

INF = float("inf")
NAN = float("nan")
