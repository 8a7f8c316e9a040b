"""`fit`'s arguments as one function of a point on the parameters' scales."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

from ..._arrays.errors import KalmanError
from ..._drivers.many import Each
from ..._engine.graph import UntraceableError
from ..._engine.tree import flatten, functions_of
from ..._filters.base import require_filter
from ..._filters.wrappers.varying import varying
from .likelihood import Series
from .scales import Scale

# Beyond this, exp overflows.
_FARTHEST = 700
# What a model raises at values that do not suit it. Anything else is a fault in `build`.
_REFUSALS = (ValueError, ArithmeticError)


class Problem:
    """`error` is the first that any parameter values have raised."""

    def __init__(
        self,
        build: Callable[..., Any],
        packets: Any,
        prior: Any,
        scales: dict[str, Scale],
        advanced: Callable[[int], object],
    ) -> None:
        self._build, self._scales, self._advanced = build, scales, advanced
        self._packets = packets if isinstance(packets, Each) else [packets]
        if not self._packets:
            raise KalmanError("packets must hold at least one series")
        self._priors = self._for_each(prior, "prior")
        self._general: Any = None
        self.series: list[Series] = []
        self.evaluations = 0
        self.error: Exception | None = None

    def _for_each(self, given: Any, name: str) -> list[Any]:
        count = len(self._packets)
        if isinstance(given, Each) and len(given) != count:
            raise KalmanError(
                f"{name} is for {len(given)} series, but packets has {count}; "
                "mark several series as each([...])"
            )
        return list(given) if isinstance(given, Each) else [given] * count

    def params(self, at: Iterable[float]) -> dict[str, float]:
        pairs = zip(self._scales.items(), at, strict=True)
        return {name: scale.value(float(t)) for (name, scale), t in pairs}

    def paired(self, built: Any) -> list[tuple[Series, Any]]:
        """Each series with its filter, out of what `build` returned."""
        given = self._for_each(built, "what build returned")
        steps = [require_filter(step, "fit") for step in given]
        if not self.series:
            self.series = list(map(Series, steps, self._packets, self._priors))
            if not isinstance(built, Each) and _holds_functions(steps[0]):
                build = self._build
                self._general = varying(lambda params: build(**params))
        return list(zip(self.series, steps, strict=True))

    def cost(self, at: Any) -> float:
        """The negative log-likelihood, or infinity where the model cannot run."""
        if not abs(at).max() < _FARTHEST:
            return math.inf
        self.evaluations += 1
        self._advanced(1)
        params = self.params(at)
        try:
            built = self._build(**params)
        except _REFUSALS as error:
            self.error = self.error or error
            return math.inf
        total = 0.0
        for place, (series, step) in enumerate(self.paired(built)):
            try:
                total -= series.likelihood(step, self._general, params)
            except _REFUSALS as error:
                if isinstance(error, KalmanError) and isinstance(self._packets, Each):
                    error.args, error.series = (f"series {place}, {error.args[0]}",), place  # type: ignore[attr-defined]
                self.error = self.error or error
                return math.inf
        return total if math.isfinite(total) else math.inf


def _holds_functions(step: Any) -> bool:
    try:
        return not step._untraceable and bool(functions_of(flatten(step)[0]))
    except UntraceableError:
        return False
