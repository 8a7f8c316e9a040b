"""The effects of known inputs, as states."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import Array
from .discretize import covariance_matrix
from .model import Matrices, Model, ReadyMade, labels, require_size

if TYPE_CHECKING:
    from ..._arrays.basics import Numbers


def regression(names: Iterable[str], q: Numbers = 0) -> Model:
    """A coefficient for each of k `names`. `model(dt, regressors=row)` reads their weighted sum.

    The row is (k,), in the order of `names`, or a dict or a frame's row that has those names; or
    (b, k) for b readings. It may hold NaN where z is a gap. The coefficients wander by `q` in a
    unit of time, which is a number, one for each or their covariance, so they are fixed if it is 0.

    >>> import kalfold as kf
    >>> model = kf.combine(kf.local_level(0), regression(["price"]))
    >>> step = kf.varying(lambda row: kf.kalman_linear(**model(1, regressors=row), Z=1))
    >>> kf.fold(step, [([1], 8), ([2], 6), ([4], 2)], model.prior()).x.round(9)
    array([10., -2.])
    """
    return Regression(labels(names, "names"), q)


class Regression(ReadyMade):
    def __init__(self, names: tuple[str, ...], q: Numbers) -> None:
        require_size(len(names), "names")
        self.names, self.q = names, covariance_matrix(q, "q", len(names), "names", names)
        self._recipe = ("regression", {"names": names, "q": self.q})

    def _regressors(self) -> tuple[str, ...]:
        return self.names

    def _at(self, dt: Array, regressors: Array) -> Matrices:
        return {"Phi": np.eye(len(self)), "Xi": self.q * dt, "A": regressors}
