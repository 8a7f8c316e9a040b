"""The state of many tracks, and a value that they share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, overload

import numpy as np

from ..._arrays import Array, checks, xp
from ..._arrays.desktop.tree import is_numeric
from ..._arrays.errors import KalmanError
from ..._engine import ForAll
from ..._stored.format import Reduced, stored
from ...core.implicit import Implicit
from ...core.state import State

if TYPE_CHECKING:
    from collections.abc import Sequence

    from ..._arrays.basics import Numbers

_OF_MODELS = "log_weights", "means", "covariances"


class Batch(Implicit):
    """The state of `batched`: S means `x` (S, n) and covariances `P` (S, n, n), as `x, P`.

    `batch[mask]` keeps some tracks, as does a list of their places, and `joined` adds some.
    `batch[0]` and `batch[1]` are x and P. Round `interacting`, it also has the `weights` (S, K).

    >>> import kalfold as kf
    >>> batch = kf.batched(kf.kalman_linear(Phi=1, Xi=2, A=1, Z=1)).predict(([[0], [5]], 1))
    >>> batch[[False, True]].joined(([[7]], 9)).variance
    array([[3.],
           [9.]])
    """

    _holds_arrays = False

    def __init__(self, x: Array, P: Array, **models: Array) -> None:
        self.x, self._P = x, P
        self._models = tuple(models[name] for name in _OF_MODELS) if models else ()

    @classmethod
    def _of(cls, arrays: Sequence[Array]) -> Batch:
        """The inverse of `_arrays`."""
        batch = cls(arrays[0], arrays[1])
        batch._models = tuple(arrays[2:])
        return batch

    def _arrays(self) -> tuple[Array, ...]:
        """Each has a row for each track, except for a P that is one number."""
        return self.x, self._P, *self._models

    def _rows(self) -> tuple[Array, ...]:
        """The same, as a map over the tracks takes them."""
        return self.x, self._P if self._P.ndim else self._P[()], *self._models

    @property
    def _shown(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("x", "P", "variance", "weights")[: 3 + bool(self._models)]

    def _matrix(self) -> Array:
        return self._P

    @property
    def variance(self) -> Array:
        """The diagonals of P, (S, n)."""
        return np.diagonal(self._P, axis1=1, axis2=2).real.copy()

    @property
    def weights(self) -> Array:
        """The probability of each of the K models of `interacting`, (S, K)."""
        if not self._models:
            raise AttributeError("only the Batch of batched(interacting(...)) has weights")
        return xp.exp(self._models[0])

    @overload  # type: ignore[override]
    def __getitem__(self, index: int) -> Array: ...
    @overload
    def __getitem__(self, index: Array | Sequence[int]) -> Batch: ...
    def __getitem__(self, index: Any) -> Array | Batch:
        if isinstance(index, slice) or not np.ndim(index):
            return super().__getitem__(index)
        places, count = np.asarray(index), len(self.x)
        if isinstance(index, tuple) or places.ndim > 1:
            raise IndexError("a Batch takes one mask (S,), or one list of places")
        rows = np.arange(count)[places if places.size or places.dtype == bool else []]
        return Batch._of([a[rows] if a.ndim else a for a in checked(self)._arrays()])

    def joined(self, more: Batch | tuple[object, object]) -> Batch:
        """These tracks, and then `more`: a Batch, or x (S, n) with P (S, n, n) or a number.

        Round `interacting`, start new tracks with `step.update((x, P), None)`.
        """
        batches = [batch for batch in map(checked, (self, more)) if len(batch.x)] or [checked(self)]
        if len({len(batch._models) for batch in batches}) > 1:
            raise KalmanError(
                "only some of the tracks have the models of interacting: start the others with "
                "step.update((x, P), None)"
            )
        m = next((b._P.shape[1] for b in (checked(self), *batches) if b._P.ndim), None)
        parts = [
            (x, P if P.ndim else P * np.eye(m or x.shape[1], dtype=x.dtype)[None], *models)
            for x, P, *models in map(Batch._arrays, batches)
        ]
        shapes = [[array.shape[1:] for array in part] for part in parts]
        if shapes[0] != shapes[-1]:
            raise KalmanError(f"the tracks differ in shape: {shapes[0]} and {shapes[-1]}")
        rows = [[np.broadcast_to(a, (len(p[0]), *a.shape[1:])) for a in p] for p in parts]
        return Batch._of([np.concatenate(arrays) for arrays in zip(*rows, strict=True)])

    def _copy(self) -> Batch:
        return Batch._of([array.copy() for array in self._arrays()])

    def _arguments(self) -> dict[str, object]:
        return dict(zip(("x", "P", *_OF_MODELS), self._arrays(), strict=False))


def checked(prior: object) -> Batch:
    """The shapes are checked here, and each track's numbers by its own step."""
    models: tuple[Array, ...] = ()
    if type(prior) is Batch:
        models = prior._models
        prior = prior.x, prior._P
    elif type(prior) is not tuple or len(prior) != 2:
        prior = checks.pair(tuple(prior) if isinstance(prior, State) else prior)
    x, P = floats(prior[0], "x"), floats(prior[1], "P")
    if x.ndim != 2:
        raise KalmanError(f"x has shape {x.shape}, but must be (S, n), a row for each track")
    if P.ndim and (P.ndim != 3 or len(P) != len(x)):
        raise KalmanError(
            f"P has shape {P.shape}, but x has {x.shape}, so P must be a number or "
            f"({len(x)}, n, n), a matrix for each track"
        )
    if not models:
        return Batch(x, P)
    if any(np.shape(part)[:1] != (len(x),) for part in models):
        raise KalmanError(f"x has {len(x)} tracks, but its models do not: use batch[mask]")
    return Batch._of((x, P, *models))


def floats(value: object, name: str) -> Array:
    if type(value) is np.ndarray and value.dtype.char in "fdFD" and value.dtype.isnative:
        return value
    return np.asarray(xp.numbers(value, name))


def shared(array: Numbers) -> Shared:
    """In a packet for `batched`: one value for all the tracks, whatever its shape.

    Without it, an array has a row for each track.

    >>> import kalfold as kf
    >>> blown = kf.varying(lambda wind: kf.kalman_extended(f=lambda x: x + wind, h=sum, Xi=0, Z=1))
    >>> kf.batched(blown).predict(([[0, 0], [10, 10]], 1), (shared([1, 5]), None)).x
    array([[ 1.,  5.],
           [11., 15.]])
    """
    is_plain = type(array) in (np.ndarray, list, tuple, int)  # whole numbers may be indices
    try:
        value = np.array(array if is_plain else None)
    except ValueError:
        value = np.array(None)
    return Shared(value if is_numeric(value.dtype) else np.asarray(xp.numbers(array, "shared")))


class Shared(ForAll):
    _holds_arrays = True

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.array, dtype)

    def __reduce__(self) -> Reduced:
        return stored("shared", {"array": self.array})

    def __repr__(self) -> str:
        return f"shared({self.array!r})"
