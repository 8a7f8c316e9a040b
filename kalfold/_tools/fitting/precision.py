"""Where a search ended, in the parameters' own terms: their errors, bounds and doubts."""

from __future__ import annotations

import numpy as np

from .parameters import Parameters, named
from .scales import Covariance, Interval
from .search import Search

_UNCONVERGED = (
    "no maximum was found: the likelihood is rough, or has no limit, or still rises where the "
    "model stops working"
)


class Precision:
    """`doubt` says why it is no maximum, if it is not, and `remarks` tell of the bounds reached."""

    def __init__(self, parameters: Parameters, search: Search) -> None:
        at, shapes = search.at, parameters.shapes
        values, slopes = parameters.values(at), parameters.slopes(at)
        sides = np.array([sum(search.level.get(i, ())) for i in range(len(at))])
        ends, loose = np.full(len(values), np.nan), np.zeros(len(values), bool)
        remarks: dict[str, None] = {}
        for name, scale, coordinates, entries in parameters.blocks:
            end = scale.bound(at[coordinates], sides[coordinates])
            if end is None:
                loose[entries] = search.loose[coordinates].any()
                continue
            ends[entries] = end
            if isinstance(scale, Interval):
                part = "part of " * bool(dict(shapes)[name])
                remarks[f"{part}{name} went to its bound of {end:g}"] = None
            else:
                edge = "a singular matrix" if isinstance(scale, Covariance) else "a unit root"
                remarks[f"{name} went to {edge}"] = None

        self.covariance = slopes @ search.covariance @ slopes.T
        # Each row is scaled first, since the square of a tiny or a huge unit has no float.
        units = np.maximum(abs(slopes).max(1), np.finfo(float).tiny)
        shares = slopes / units[:, None]
        errors = units * np.sqrt((shares @ search.covariance * shares).sum(1))
        unknown = loose | ~np.isnan(ends) | (not search.converged)
        errors[unknown] = self.covariance[unknown] = self.covariance[:, unknown] = np.nan
        errors[loose] = self.covariance[loose, loose] = np.inf

        self.params, self.errors = named(shapes, values), named(shapes, errors)
        self.at_bound = {k: v for k, v in named(shapes, ends).items() if not np.isnan(v).all()}
        self.remarks = list(remarks)
        untold = ", ".join(name for name, error in self.errors.items() if np.isinf(error).any())
        self.doubt = untold and f"the data do not determine {untold}"
        self.doubt = self.doubt if search.converged else _UNCONVERGED
