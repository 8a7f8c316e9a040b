"""What a Track can hold, and how that reads as named columns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np

from ..._arrays import Array
from ..._arrays.errors import KalmanError
from ...core.chi_square import quantile

Record = dict[str, Array]
Column = tuple[str, Array]

SHORT = "%s needs the variances of z, but D is that of a residual with fewer entries"
# How many axes each field has at one step.
AXES = {"x": 1, "P": 2, "variance": 1, "weights": 1, "predicted_x": 1, "predicted_P": 2}
AXES |= {"expected": 1, "innovations": 1, "D": 2, "nis": 0, "log_likelihoods": 0, "rejected": 0}
AXES |= {"ess": 0, "trials": 1}


def diagonal(matrices: Array) -> Array:
    return matrices.diagonal(0, -2, -1).real


def share(coverage: float) -> float:
    if not isinstance(coverage, Real) or not 0 < coverage < 1:
        raise KalmanError(f"coverage must lie between 0 and 1, as 0.95 does, but is {coverage!r}")
    return float(coverage)


def sigmas(coverage: float) -> float:
    """How far to each side a normal interval with this probability reaches."""
    return float(np.sqrt(quantile(share(coverage), 1)))


def _count_interval(
    mean: Array, variance: Array, reach: float, trials: Array
) -> tuple[Array, Array]:
    """The rounded quantiles of a gamma law with these moments, by Wilson and Hilferty's formula.

    It is fitted to the successes or to the failures, whichever are the fewer.
    """
    with np.errstate(all="ignore"):
        fewer = np.minimum(mean, trials - mean)
        share = np.where(fewer > 0, variance / (9 * fewer**2), 0)
        ends = [fewer * (1 - share + side * reach * np.sqrt(share)) ** 3 for side in (-1, 1)]
        low, high = np.clip(np.round(ends), 0, trials) + 0.0
        low, high = np.where(fewer < mean, [trials - high, trials - low], [low, high])
    return np.where(np.isinf(variance), 0, low), np.where(np.isinf(variance), trials, high)


def interval(
    mean: Array, variance: Array, coverage: float, trials: Array | None = None
) -> tuple[Array, Array]:
    if trials is not None:
        return _count_interval(mean, variance, sigmas(coverage), trials)
    if np.iscomplexobj(mean):
        raise KalmanError("an interval needs real numbers, but this Track is complex")
    if mean.shape != variance.shape:
        raise KalmanError(SHORT % "an interval")
    reach, centre = sigmas(coverage) * np.sqrt(variance), np.where(np.isinf(variance), 0, mean)
    return centre - reach, centre + reach


def _names(given: object, argument: str, letter: str, count: int) -> list[str]:
    if given is None:
        return [f"{letter}{place}" for place in range(count)]
    names = [given]
    if isinstance(given, Iterable) and not isinstance(given, str | set | frozenset | Mapping):
        names = list(given)
    if not all(isinstance(name, str) for name in names):
        raise KalmanError(f"{argument} must be a list of strings, but is {given!r}")
    if len(names) != count:
        raise KalmanError(
            f"{argument} must name each entry of {letter}, of which there are {count}, "
            f"but is {names!r}"
        )
    return list(map(str, names))


def _side_by_side(parts: Record, given: object, argument: str, letter: str) -> list[Column]:
    """For each entry of a vector, a column from each part, named by the part's suffix."""
    count = next((part.shape[-1] for part in parts.values()), 0)
    return [
        (name + suffix, part[..., place])
        for place, name in enumerate(_names(given, argument, letter, count) if count else ())
        for suffix, part in parts.items()
    ]


def _apart(parts: Record) -> Record:
    """Takes out the parts that are of an error state, or of a residual that is shorter than z."""
    if len({part.shape[-1] for part in parts.values()}) < 2:
        return {}
    return {end: parts.pop(end) for end in list(parts) if "sigma" in end or "innovation" in end}


def named_columns(
    fields: Record, names: object = None, sensors: object = None, coverage: float | None = None
) -> list[Column]:
    """The columns of `Track.to_frame`, each with the fields' leading axes."""

    def parts(centre: str, sources: dict[str, str]) -> Record:
        kept = {suffix: fields[name] for name, suffix in sources.items() if name in fields}
        for name in sources.keys() & fields.keys() & {"P", "predicted_P", "D"}:
            kept[sources[name]] = diagonal(fields[name])
        mean, variance = kept.get(centre), kept.get("_sigma")
        kept = {end: np.sqrt(part) if "sigma" in end else part for end, part in kept.items()}
        if coverage is None or mean is None or variance is None or mean.shape != variance.shape:
            return kept
        limits = interval(mean, variance, coverage, fields.get("trials") if centre else None)
        return kept | dict(zip(("_lower", "_upper"), limits))

    state = parts("", {"x": "", "P": "_sigma", "variance": "_sigma"})
    state |= parts("", {"predicted_x": "_predicted", "predicted_P": "_predicted_sigma"})
    reading = parts(
        "_expected", {"expected": "_expected", "innovations": "_innovation", "D": "_sigma"}
    )
    errors, residuals = _apart(state), _apart(reading)
    packet = {"nis": "nis", "log_likelihoods": "log_likelihood", "rejected": "rejected"}
    packet["ess"] = "ess"
    return [
        *_side_by_side(state, names, "names", "x"),
        *_side_by_side(errors, None, "", "dx"),
        *_side_by_side(parts("", {"weights": "_weight"}), None, "", "model"),
        *_side_by_side(reading, sensors, "sensors", "z"),
        *_side_by_side(residuals, None, "", "dz"),
        *((label, fields[name]) for name, label in packet.items() if name in fields),
    ]
