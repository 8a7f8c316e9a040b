"""`fit`'s `start` and `bounds`: the parameters by name, as one vector, and as a point to search."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Array, Shape, xp
from ..._arrays.errors import KalmanError
from .scales import CovarianceScale, Interval, Polynomial, Scale, Stable

if TYPE_CHECKING:
    from ..._arrays.basics import Numbers

    Range: TypeAlias = tuple[Numbers | None, Numbers | None]
    Bound: TypeAlias = Range | Literal["covariance", "stationary", "invertible"]

Named = dict[str, Any]  # a float for each parameter that started as a number, else an array
Shapes = tuple[tuple[str, Shape], ...]
# Code is compiled for each pattern of exact zeros, ones and equal numbers, which are just what
# people start from. Multiples of this move every start off them.
NUDGE = 0.000618034
# A search keeps matrices with the square of this many entries.
_MOST = 2000


def named(shapes: Shapes, values: Array) -> Named:
    """A vector, which may be traced, cut up among the parameters; or each row of a matrix."""
    found: Named = {}
    start, series = 0, values.shape[:-1]
    for name, shape in shapes:
        stop = start + math.prod(shape)
        if start == stop:  # which a trace cannot hold
            found[name] = np.zeros(series + shape)
            continue
        part = (
            values[..., start:stop].reshape(series + shape).copy()
            if series or shape
            else values[start]
        )
        found[name], start = float(part) if isinstance(part, float) else part, stop
    return found


class Parameter(NamedTuple):
    """A scale, and where it lies among the coordinates and among the values."""

    name: str
    scale: Scale
    coordinates: slice
    entries: slice


class Parameters:
    def __init__(self, start: Mapping[str, Numbers], bounds: Mapping[str, Bound] | None) -> None:
        if not (isinstance(start, Mapping) and all(isinstance(name, str) for name in start)):
            start = {}
        guesses = {name: _guess(name, guess) for name, guess in start.items()}
        if not 0 < sum(guess.size for guess in guesses.values()) <= _MOST:
            raise KalmanError(
                f"start must be a dict from parameter names to guesses, of 1 to {_MOST} numbers"
            )
        bounds = {} if bounds is None else bounds
        if not isinstance(bounds, Mapping) or not set(bounds) <= set(start):
            raise KalmanError(
                f"bounds must be a dict from some of {', '.join(start)} to (low, high), "
                f"but is {bounds!r}"
            )
        self.unbounded = [name for name in guesses if bounds.get(name) is None]
        self.shapes: Shapes = tuple((name, guess.shape) for name, guess in guesses.items())
        scales = [
            (name, scale)
            for name, guess in guesses.items()
            for scale in (_scales(name, guess, bounds.get(name)) if guess.size else ())
        ]
        coordinates = _slices([len(scale.first) for _, scale in scales])
        entries = _slices([scale.size for _, scale in scales])
        self.blocks = [Parameter(*pair, *at) for pair, *at in zip(scales, coordinates, entries)]
        self.size = entries[-1].stop  # of `values`
        self.positive = np.concatenate([scale.together for _, scale in scales])
        self.together = self.positive.copy()  # which a problem may narrow
        self.nudges = NUDGE * (1 + np.arange(len(self.together)) % 97)
        self.first = np.concatenate([scale.first for _, scale in scales]) + self.nudges
        self.are_positive = all(type(s) is Interval for _, s in scales) and self.together.all()

    def values(self, at: Array) -> Array:
        if self.are_positive:  # so one scale serves all
            return self.blocks[0].scale.values(at)
        return np.concatenate([b.scale.values(at[..., b.coordinates]) for b in self.blocks], -1)

    def slopes(self, at: Array) -> Array:
        """The derivative of `values`."""
        slopes = np.zeros((*at.shape[:-1], self.size, at.shape[-1]))
        for _, scale, coordinates, entries in self.blocks:
            slopes[..., entries, coordinates] = scale.slopes(at[..., coordinates])
        return slopes


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _guess(name: str, given: Numbers) -> Array:
    guess = xp.numbers(given, f"start[{name!r}]", float)
    if xp.is_complex(guess) or not xp.finite(guess):
        raise KalmanError(f"start[{name!r}] must hold finite real numbers, but is {given!r}")
    return guess


def _scales(name: str, guess: Array, bound: Bound | None) -> Iterator[Scale]:
    label = f"start[{name!r}]"
    fault = f"{label} is not {bound}: it has a root on or beyond the unit circle"
    if not isinstance(bound, str):
        for value, low, high in zip(guess.flat, *_ranges(name, bound, guess.shape), strict=True):
            if not low <= value <= high:
                hint = "" if bound else "; a parameter is positive unless bounds names it"
                raise KalmanError(f"{label} holds {value}, outside ({low}, {high}){hint}")
            yield Interval(float(value), low, high)
    elif bound == "covariance":
        yield CovarianceScale(guess, label)
    elif bound not in ("stationary", "invertible"):
        raise _unknown(name, bound)
    elif guess.ndim < 2:
        yield Polynomial(guess, 1 if bound == "stationary" else -1, fault)
    elif guess.shape == (len(guess), len(guess)):
        yield Stable(guess, fault)
    else:
        raise KalmanError(f"{label} has shape {guess.shape}, but must be a vector or a square")


def _ranges(name: str, bound: Range | None, shape: Shape) -> tuple[list[float], list[float]]:
    """The lows and the highs, one for each entry."""
    if bound is None:
        return [0.0] * math.prod(shape), [math.inf] * math.prod(shape)
    try:
        low, high = (
            np.broadcast_to(_filled(xp.numbers(end, name), none), shape)
            for end, none in zip(bound, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise _unknown(name, bound) from None
    if not (isinstance(bound, (tuple, list)) and np.isrealobj([low, high]) and (low < high).all()):
        raise _unknown(name, bound)
    return low.ravel().tolist(), high.ravel().tolist()


def _filled(ends: Array, none: float) -> Array:
    return np.where(np.isnan(ends), none, ends)


def _unknown(name: str, bound: object) -> KalmanError:
    return KalmanError(
        f"bounds[{name!r}] must be (low, high) with low < high and None for no bound, or "
        f'"covariance", "stationary" or "invertible", but is {bound!r}'
    )
