"""A diffuse state that holds readings, as fd2d621 stored it: with a `counted`."""

from __future__ import annotations

import numpy as np

from .._arrays import Array


def upgraded(unknown: Array, metric: Array, held: Array, sizes: Array) -> dict[str, Array]:
    """The same four, with a triangular `held` that bears on as few rows of `unknown` as it can.

    Its rows were those of a QR factorisation with column pivoting, and included round-off.
    """
    n, sizes = len(unknown), sizes.real
    tiny = np.finfo(sizes.dtype).eps ** 0.75
    E, scale = held[:, :n], np.sqrt(np.where(sizes > 0, sizes, np.inf))
    spent: list[int] = []
    for row in E[(abs(E) > tiny * scale).any(1)]:
        spent.append(int(np.argmax(abs(row) / scale * ~np.isin(range(n), spent))))
    rows, is_spent = held[: len(spent)], np.isin(range(n), spent)
    spent.sort()
    # Each other direction becomes the one that those readings do not see.
    shares = np.linalg.solve(rows[:, spent], rows[:, :n]) * ~is_spent
    change = shares.conj().T @ unknown[spent]
    unknown = np.where(abs(unknown - change) < abs(unknown) * tiny, 0, unknown - change)
    Q, R = np.linalg.qr(rows[:, spent])
    signs = np.sign(R.diagonal().real)[:, None]
    held = np.zeros_like(held)
    held[np.ix_(spent, [*spent, n])] = np.column_stack([R, Q.conj().T @ rows[:, n]]) * signs
    seen = np.linalg.qr(metric @ rows[:, :n].conj().T)[0]
    metric = (metric - seen @ (seen.conj().T @ metric)) * ~is_spent
    return {"unknown": unknown, "metric": metric, "held": held, "sizes": sizes * is_spent}
