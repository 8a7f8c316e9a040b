"""A model that depends on the packet."""

from ..._arrays import checks
from ..._arrays.errors import KalmanError
from ...core.forms import State
from ..base import Filter, Step, unwrapped
from ..priors import checked_state

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

# Beyond this many components, the prior may be meant for a filter that never forms P.
_MOST_DENSE = 256


def varying(build: "Callable[[Any], Any]") -> Filter:
    """The accumulator whose packet is `(u, packet)`, and which runs `build(u)` on `packet`.

    `u` is whatever the model depends on: a time step, a landmark, the name of a sensor.
    Smoothing, likelihood and compilation see through it.

    >>> from kalfold import kalman_linear
    >>> drifting = varying(lambda dt: kalman_linear(Phi=1, Xi=dt, A=1, Z=4))
    >>> x, P = drifting((0, 1), (3, 2))
    >>> print(x, P)
    1.0 2.0
    """
    if not callable(build):
        raise KalmanError("build must be a function from u to an accumulator, but is %r" % (build,))
    return Varying(build)


def _require_filter(step: "Any") -> Filter:
    if not isinstance(step, Filter):
        raise KalmanError("build returned %r, but this needs one of kalfold's filters" % (step,))
    return step


class Varying(Filter):
    def __init__(self, build: "Callable[[Any], Any]") -> None:
        self.build = build
        self._recipe = ("varying", {"build": build})

    def _built(self, packet: "Any") -> "tuple[Any, Any]":
        u, inner = checks.fields(packet, "(u, packet)")
        step = self.build(u)
        if not callable(step):
            raise KalmanError("build must return an accumulator, but returned %r" % (step,))
        return unwrapped(step), inner

    def _resolve(self, packet: "Any") -> "tuple[Any, Any]":
        step, inner = self._built(packet)
        return step._resolve(inner) if isinstance(step, Filter) else (step, inner)

    def _filter(self, packet: "Any") -> "tuple[Filter, Any]":
        step, inner = self._resolve(packet)
        return _require_filter(step), inner

    def _step(self, state: "Any", packet: "Any") -> State:
        step, inner = self._resolve(packet)
        return step._step(state, inner) if isinstance(step, Filter) else step(state, inner)

    def _start(self, prior: "Any") -> State:
        """A prior that only the first packet's filter can judge is left as it came."""
        kind = getattr(prior, "_equations", None)
        if kind is not None:
            return prior if kind == "large" else checked_state(prior)
        try:
            x = checks.flat(checks.fields(prior, "(x, P)")[0], "x")
            return prior if len(x) > _MOST_DENSE else checked_state(prior)
        except KalmanError:
            return prior

    def _advance(self, state: State, packet: "Any") -> Step:
        step, inner = self._filter(packet)
        return step._advance(state if hasattr(state, "_equations") else step._start(state), inner)

    def _rewind(self, state: State, packet: "Any", later: State) -> State:
        step, inner = self._filter(packet)
        return step._rewind(state, inner, later)

    def _blank(self, packet: "Any") -> "Any":
        step, inner = self._built(packet)
        return packet[0], _require_filter(step)._blank(inner)
