"""`np.linalg` and `scipy.linalg` on small traced matrices."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from .recording import current, smooth
from .ufuncs import where
from .value import FUNCTIONS, Empty, Traced, lift, make

# Elimination is recorded row by row, so a larger one would take minutes to compile.
_LARGEST_SYSTEM, _DEEPEST_STACK = 10, 16
_MOST_REFLECTIONS = 2 * _LARGEST_SYSTEM  # as a square-root filter's array of states and sensors has
_LEAST_SQUARE = 1e-290  # to which a square that underflows adds less than round-off
_LARGEST_EXPONENT, _MOST_HALVINGS = 30, 10


def _matrix_power(a: Traced, n: int) -> Traced:
    factor, total = np.linalg.inv(a) if n < 0 else a, lift(np.eye(len(a), dtype=a.dtype))
    for _ in range(abs(n)):
        total = total @ factor
    return total


@smooth()
def _cholesky(a: Any) -> Traced:
    n, rest, columns = _order(a), np.tril(a * 1.0), []
    for k in range(n):
        _require_pivot(rest[k, k].real, a[k, k].real, "a matrix is not positive definite")
        columns.append(where(np.arange(n) >= k, rest[:, k] / np.sqrt(rest[k, k].real), 0))
        rest = rest - np.outer(columns[-1], np.conj(columns[-1]))
    return lift(np.stack(columns, axis=1))


def _require_pivot(pivot: Any, terms: Any, problem: str) -> None:
    """Under an `except`, it is for LAPACK to say whether one that round-off has left is 0."""
    floor = np.max(abs(terms)) * np.finfo(pivot.dtype).eps ** 0.75 if current().handles else 0
    lift(pivot > floor)._required(problem)


def _order(matrix: object) -> int:
    shape = lift(matrix).shape
    if len(shape) != 2 or not shape[0] == shape[1] <= _LARGEST_SYSTEM:
        raise TypeError(f"numpy.linalg compiles for one matrix of up to {_LARGEST_SYSTEM} rows")
    return shape[0]


@smooth()
def _eliminated(matrix: object, right: object) -> tuple[list[Any], Traced]:
    """The rows of `[matrix, right]`, eliminated with partial pivoting, and the determinant."""
    n = _order(matrix)
    sides = [lift(side) for side in (matrix, right)]  # whole numbers are solved in double
    rows = list(np.hstack([side * 1.0 for side in sides]))
    determinant: Any = 1.0
    for k in range(n):
        for i in range(k + 1, n):
            swap = abs(rows[i][k]) > abs(rows[k][k])
            rows[k], rows[i] = where(swap, rows[i], rows[k]), where(swap, rows[k], rows[i])
            determinant = where(swap, -determinant * np.ones((), rows[k].dtype), determinant)
        _require_pivot(abs(rows[k][k]), sides[0][:, k], "a matrix is singular")
        determinant = rows[k][k] * determinant
        for i in range(k + 1, n):
            rows[i] = rows[i] - rows[i][k] / rows[k][k] * rows[k]
    return rows, determinant


def _solve(matrix: object, right: object) -> Traced:
    return _substituted(_eliminated(matrix, _columns(right, matrix))[0], right)


def _columns(right: object, matrix: object) -> Traced:
    right, n = lift(right), _order(matrix)
    if right.shape[:1] != (n,) or right.ndim > 2:
        current().refuse("it solves with a right-hand side that does not fit")
    return right.reshape(n, -1)


def _substituted(rows: list[Any], like: object) -> Traced:
    """The solution, from the rows of `[upper triangle, right]`."""
    solution: dict[int, Any] = {}
    for k in reversed(range(n := len(rows))):
        rest = rows[k][n:]
        for j, known in solution.items():
            rest = rest - rows[k][j] * known
        solution[k] = rest / rows[k][k]
    return lift(np.copy(lift([solution[k] for k in range(n)]).reshape(lift(like).shape)))


@smooth()
def _solve_triangular(a: Any, b: Any, *, lower: bool = False) -> Any:
    if lower:
        return _solve_triangular(a[::-1, ::-1], b[::-1])[::-1].copy()
    lift(np.all(np.diagonal(a) != 0))._required("a matrix is singular")
    return _substituted(list(np.hstack([a * 1.0, _columns(b, a) * 1.0])), b)


def _root(a: Any, lower: bool = False) -> Any:
    """scipy's Cholesky factor, which reads one triangle."""
    return _cholesky(a) if lower else _cholesky(a.conj().T).conj().T.copy()


def _cho_factor(a: Any, lower: bool = False) -> tuple[Any, bool]:
    """The other triangle stays as it was."""
    return _root(a, lower) + (np.triu(a, 1) if lower else np.tril(a, -1)), lower


def _cho_solve(factor: tuple[Any, bool], b: Any) -> Any:
    L = factor[0] if factor[1] else factor[0].conj().T
    return _solve_triangular(L.conj().T, _solve_triangular(L, b, lower=True))


def _solve_assuming(a: Any, b: Any, *, assume_a: str | None = None) -> Any:
    if assume_a not in (None, "pos"):
        raise TypeError(f"scipy's solve does not compile for {assume_a}")
    return _cho_solve((_root(a), False), b) if assume_a else _solve(a, b)


def _inverse(a: Any) -> Any:
    return _solve(a, np.eye(len(a), dtype=a.dtype))


def _reflected(a: Any, count: int) -> Any:
    """`Q.T @ a`, where Householder's Q, with LAPACK's signs, makes `count` columns a triangle."""
    if a.dtype != float or a.ndim != 2 or count > _MOST_REFLECTIONS:
        raise TypeError(f"qr compiles for up to {_MOST_REFLECTIONS} columns of doubles")
    a = a.copy()
    for k in range(min(count, len(a) - 1)):
        head, tail, rest = a[k, k], a[k + 1 :, k], a[k:, k + 1 :] if k + 1 < a.shape[1] else None
        is_done, square = np.all(tail == 0), head * head + tail @ tail
        in_range = (square > _LEAST_SQUARE) & (square < 1 / _LEAST_SQUARE)
        lift(is_done | in_range)._required("a column's length is out of range")
        pivot: Any = -np.copysign(np.sqrt(where(is_done, 1.0, square)), head)
        v = np.append(1.0, tail / (head - pivot))
        if rest is not None:
            rest -= np.outer(where(is_done, 0.0, (pivot - head) / pivot) * v, v @ rest)
        a[k:, k] = np.pad(where(is_done, head, pivot).reshape(1), (0, len(tail)))
    return a


def _qr(a: Traced, mode: str = "reduced") -> Any:
    if a.ndim != 2 or mode not in ("reduced", "complete", "r"):
        raise TypeError("numpy.linalg.qr compiles for one matrix")
    (m, n), rows = a.shape, len(a) if mode == "complete" else min(a.shape)
    R = _reflected(a, n)[:rows]
    if mode == "r":
        return R
    # Apart from R, so that it is dead code if it is not used.
    Q = _reflected(np.hstack([a, np.eye(m, dtype=a.dtype)]), n)[:rows, n:].T
    return type(np.linalg.qr([[1]]))(Q, R)


def _scipy_qr(a: Traced, *, mode: str = "full") -> Any:
    Q, R = _qr(a, {"full": "complete", "r": "complete", "economic": "reduced"}.get(mode, ""))
    return (R,) if mode == "r" else (Q, R)


def _least_squares(a: object, b: object, rcond: object = None) -> Any:
    a, b = lift(a), lift(b)
    if rcond is not None or a.ndim != 2 or b.ndim > 2 or a.dtype != float or b.dtype != float:
        raise TypeError("numpy.linalg.lstsq compiles for doubles, with no rcond")
    x, rank = _pseudoinverse(a) @ b, min(a.shape)
    misfit = np.atleast_1d(np.sum((a @ x - b) ** 2, 0)) if len(a) > rank else Empty((0,), a.dtype)
    sizes = current().fresh("unknown", (), (rank,), a.parts[0].dtype, "lstsq's singular values")
    return x, misfit, np.int32(rank), make([sizes], a.dtype)


@smooth()
def _pseudoinverse(a: Any) -> Any:
    """Only where the condition number leaves half the digits, and so no rank in doubt."""
    if a.ndim == 2 and len(a) < a.shape[1]:
        return _pseudoinverse(a.T).T.copy()
    if a.ndim == 2 and len(a) > a.shape[1]:
        Q, R = _qr(a)
        inverse = _solve_triangular(R, Q.T)
    else:
        inverse = _inverse(a)
    condition = np.sum(abs(a)) * np.sum(abs(inverse))
    lift(condition < np.finfo(inverse.dtype).eps ** -0.5)._required("a matrix is nearly singular")
    return inverse


@smooth()
def _slogdet(a: Any) -> Any:
    rows, determinant = _eliminated(a, a)
    lift(np.isfinite(determinant) & (determinant != 0))._required("a determinant is out of range")
    logarithm = reduce(add, [np.log(abs(row[k])) for k, row in enumerate(rows)])
    return type(np.linalg.slogdet([[1]]))(determinant / abs(determinant), logarithm)


@smooth()
def _exponential(a: Traced) -> Traced:
    """`scipy.linalg.expm`: halve the matrix until its Taylor series is short, then square."""
    if a.ndim != 2 or a.shape != a.shape[::-1] or len(a) > _LARGEST_EXPONENT or a.dtype != float:
        current().pin(a.parts, "the compiler does not know this use of expm")
    norm = np.max(np.sum(abs(a), 0))
    (norm <= 2.0**_MOST_HALVINGS)._required("a matrix is too large for its exponential")
    halved = [norm > 2.0**k for k in range(_MOST_HALVINGS)]
    a = a * reduce(lambda scale, again: where(again, scale / 2, scale), halved, lift(1.0))
    powers = [lift(np.eye(len(a))), a, a @ a, a @ a @ a]
    blocks = [
        reduce(add, [power / float(math.factorial(k + i)) for i, power in enumerate(powers)])
        for k in (16, 12, 8, 4, 0)
    ]
    total = reduce(lambda total, block: total @ (powers[2] @ powers[2]) + block, blocks)
    return reduce(lambda total, again: where(again, total @ total, total), halved, lift(total))


def _for_each(function: Callable[..., Any], a: object, *right: object) -> Any:
    """The function of one matrix, or of each in a stack. Any right-hand side is a stack too."""
    stacks = [lift(each) for each in (a, *right)]
    if stacks[0].ndim != 3:
        return function(*stacks)
    if len(stacks[0]) > _DEEPEST_STACK or {s.shape[:-2] for s in stacks} != {stacks[0].shape[:1]}:
        raise TypeError(f"numpy.linalg compiles for up to {_DEEPEST_STACK} matrices")
    found = list(map(function, *stacks))
    return type(found[0])(*map(lift, zip(*found))) if isinstance(found[0], tuple) else lift(found)


FUNCTIONS.update(
    {
        np.linalg.matrix_power: _matrix_power,
        np.linalg.multi_dot: lambda arrays: reduce(np.matmul, map(lift, arrays)),
        np.linalg.cholesky: partial(_for_each, _cholesky),
        np.linalg.solve: partial(_for_each, _solve),
        np.linalg.inv: partial(_for_each, _inverse),
        np.linalg.pinv: _pseudoinverse,
        np.linalg.lstsq: _least_squares,
        np.linalg.qr: _qr,
        np.linalg.slogdet: partial(_for_each, _slogdet),
        np.linalg.det: partial(_for_each, lambda a: _eliminated(a, a)[1]),
    }
)
SCIPY: dict[str, Callable[..., Any]] = {
    "cholesky": _root,
    "cho_factor": _cho_factor,
    "cho_solve": _cho_solve,
    "det": FUNCTIONS[np.linalg.det],
    "expm": _exponential,
    "inv": _inverse,
    "pinv": _pseudoinverse,
    "qr": _scipy_qr,
    "solve": _solve_assuming,
    "solve_triangular": _solve_triangular,
}
