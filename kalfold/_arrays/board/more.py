"""The rest of `xp`, which a filter that carries P does without. It loads on first use."""

import builtins

from ..basics import const
from .matrix import Matrix, as_matrix, entries

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, TypeAlias

    Array: TypeAlias = Any  # a `Matrix` or a number


def max(a: "Array") -> "Array":
    return builtins.max(entries(a))


def above(rows: int, columns: int) -> Matrix:
    return Matrix([j > i for i in range(rows) for j in range(columns)], (rows, columns))


def countdown(n: int, like: "Array") -> Matrix:
    return Matrix([float(n - i) for i in range(n)], (n,))


def concatenate(parts: "list[Matrix]", axis: int) -> Matrix:
    if axis:
        return concatenate([piece.T for piece in parts], 0).T
    data, width = [], parts[0].shape[1:]
    for piece in parts:
        if piece.shape[1:] != width:
            raise ValueError("cannot join shapes %r and %r" % (parts[0].shape, piece.shape))
        data += piece.data
    return Matrix(data, (builtins.sum(map(len, parts)),) + width)


def sweep(
    body: "Callable[..., Any]", carried: "Any", rows: "Any", reverse: bool = False
) -> "tuple[Any, Any]":
    emitted = []
    order = range(len(rows[0]))
    for k in reversed(order) if reverse else order:
        carried, outputs = body(k, *carried, *[table[k] for table in rows])
        emitted.append(outputs)
    return carried, list(map(as_matrix, zip(*(emitted[::-1] if reverse else emitted))))


def triangular(M: Matrix) -> None:
    """A board has no quicker way than the sweep."""


class quietly:
    """A board gives no warnings."""

    def __enter__(self) -> None: ...
    def __exit__(self, *_: object) -> None: ...
