"""What an array is to a type checker, and the two numbers that are not."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, TypeAlias

    from numpy.typing import NDArray

    Array: TypeAlias = NDArray[Any]  # or what acts like one: a traced array, or a board's `Matrix`
else:
    Array = object

INF = float("inf")
NAN = float("nan")
