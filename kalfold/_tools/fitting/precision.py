"""Where searches ended, in the parameters' own terms: their errors, bounds and doubts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from .parameters import Parameters, Shapes
from .scales import CovarianceScale, Interval

UNBOUNDED = "the model predicts the readings exactly, so the likelihood has no limit"
_UNCONVERGED = (
    "no maximum was found: the likelihood is rough, or has no limit, or still rises where the "
    "model stops working"
)


class Minimum(NamedTuple):
    """The ends of S searches in k coordinates.

    `sides` (S, k) is ±1 where the cost is level to that end of a coordinate. `covariance` is the
    inverse Hessian of the others, and `loose` marks those that the cost does not determine.
    """

    at: Array
    cost: Array
    converged: Array
    sides: Array
    loose: Array
    covariance: Array

    @classmethod
    def none(cls, at: Array) -> Minimum:
        """Searches that have not converged, and stand at these points."""
        S, k = at.shape
        flags = np.zeros(S, bool), np.zeros((S, k), int), np.zeros((S, k), bool)
        return cls(at.copy(), np.full(S, np.inf), *flags, np.zeros((S, k, k)))


class Precision:
    """For each search, the parameters' `values`, `errors` and the `ends` that they have reached.

    `doubts` say why each is no maximum, if it is not, and `remarks` tell of the bounds reached.
    """

    def __init__(self, parameters: Parameters, found: Minimum) -> None:
        self.shapes = parameters.shapes
        self.values, slopes = parameters.values(found.at), parameters.slopes(found.at)
        self.ends, loose = np.full(self.values.shape, np.nan), np.zeros(self.values.shape, bool)
        self.remarks: list[dict[str, None]] = [{} for _ in found.at]
        untold: list[dict[str, None]] = [{} for _ in found.at]
        for name, scale, coordinates, entries in parameters.blocks:
            end = scale.bound(found.at[:, coordinates], found.sides[:, coordinates])
            self.ends[:, entries] = end[:, None]
            loose[:, entries] = (np.isnan(end) & found.loose[:, coordinates].any(1))[:, None]
            for s in np.flatnonzero(loose[:, entries.start]):
                untold[s][name] = None
            for s in np.flatnonzero(~np.isnan(end)):
                edge = "a singular matrix" if isinstance(scale, CovarianceScale) else "a unit root"
                part = ""
                if isinstance(scale, Interval):
                    part, edge = (
                        "part of " * bool(dict(self.shapes)[name]),
                        f"its bound of {end[s]:g}",
                    )
                self.remarks[s][f"{part}{name} went to {edge}"] = None

        # Each row is scaled first, since the square of a tiny or a huge unit has no float.
        units = np.maximum(abs(slopes).max(2), np.finfo(float).tiny)
        shares = slopes / units[..., None]
        errors = units * np.sqrt((shares @ found.covariance * shares).sum(2))
        unknown = loose | ~np.isnan(self.ends) | ~found.converged[:, None]
        self.errors = np.where(loose, np.inf, np.where(unknown, np.nan, errors))
        self.covariance = slopes @ found.covariance @ slopes.mT
        self.covariance[unknown[:, None] | unknown[..., None]] = np.nan
        self.covariance[loose[:, None] & (np.eye(len(self.values.T)) > 0)] = np.inf
        self.doubts = [
            (f"the data do not determine {', '.join(names)}" if names else "")
            if ended
            else _UNCONVERGED
            for names, ended in zip(untold, found.converged, strict=True)
        ]

    def put(self, place: int, other: Precision) -> None:
        """Take another's one search in the place of one of these."""
        for name in "values", "errors", "ends", "covariance", "doubts", "remarks":
            vars(self)[name][place] = vars(other)[name][0]

    def reorder(self, shapes: Shapes, order: Array) -> None:
        self.values, self.errors, self.ends = (
            a[:, order] for a in (self.values, self.errors, self.ends)
        )
        self.shapes, self.covariance = shapes, self.covariance[:, order][..., order]
