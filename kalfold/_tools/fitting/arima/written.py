"""A `build` that is a plain ARIMA gets the search of `fit_arima`, which has many starts."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...models.box_jenkins import Arima
from ..likelihood import is_fixed
from ..parameters import named
from ..precision import Precision
from ..problem import REFUSALS, Problem
from ..scales import Interval, Polynomial
from .call import described, filter_of, is_within_limits, read
from .likelihood import NAMES, Likelihood
from .maxima import SIGNS, Maxima

_MATRICES = "Phi", "Xi", "A", "Z", "offset"


def as_arima(problem: Problem) -> tuple[Precision, dict[str, Any]] | None:
    """None unless the parameters are those of `arima` with their usual bounds, and a free mean.

    At the maximum, `build` and the prior must then give just what `fit_arima` would.
    """
    parameters, signs = problem.parameters, dict(zip(NAMES, SIGNS, strict=True))
    blocks, shapes = {block.name: block for block in parameters.blocks}, dict(parameters.shapes)
    means = [name for name in blocks if name not in (*NAMES, "q")]
    for name, scale, _, _ in parameters.blocks:
        if isinstance(scale, Polynomial):
            is_usual = scale.sign == signs.get(name)
        else:
            is_usual = isinstance(scale, Interval) and not shapes[name] and name not in signs
            is_usual = is_usual and bool(
                scale.together.all() if name == "q" else vars(scale)["is_open"]
            )
        if not is_usual or len(means) > 1 or "q" not in blocks:
            return None
    try:
        step, _, model = problem.first
        if type(model) is not Arima or not is_fixed(step) or np.asarray(step.Z.given()).any():
            return None
        given: Any = model._recipe[1]
        counts: Any = tuple(len(given[name]) for name in NAMES)
        if (means and model.lags) or not is_within_limits(model.lags, counts, given["period"] or 1):
            return None
        y = read(problem.series.one(0))
        orders = given["d"], given["seasonal_d"], given["period"] or 1
        maxima = Maxima(Likelihood(y, np.ones((len(y), len(means))), *orders))
        ours = [blocks[name] for name in (*NAMES, "q", *means) if name in blocks]
        places = np.concatenate([np.arange(len(parameters.first))[b.entries] for b in ours])
        if len(places) != sum(counts) + 1 + len(means) or len(places) > maxima.likelihood.count:
            return None
        start = (parameters.first - parameters.nudges)[places[: sum(counts)]]
        best = (
            maxima.also_from(counts, start) if abs(start).sum() > 1e-9 else maxima.thorough(counts)
        )
        found, fields = described(maxima, counts, best, means)
        params = named(found.shapes, found.values[0])
        fields |= filter_of(
            params | dict(zip(["mean"], map(params.get, means))),
            maxima.likelihood,
            y,
            np.zeros((len(y), 0)),
            (),
        )
        found.reorder(parameters.shapes, places.argsort())
        step, prior = problem.built(found.values[0])
    except REFUSALS:
        return None
    if not is_fixed(step) or step.Gamma is not None or fields["prior"] != prior:
        return None
    own, wanted = dict[str, Any](step._recipe[1]), fields["step"]._recipe[1]
    if not all(np.array_equal(own.get(key, 0), wanted.get(key, 0)) for key in _MATRICES):
        return None
    return found, fields | {"step": step, "prior": prior}
