"""A model that depends on the packet."""

from ..._arrays import DESKTOP, checks, const, xp
from ..._arrays.errors import KalmanError
from ...core.state import State
from ..filter import Filter, unwrapped
from ..noises import for_one_packet
from ..priors import checked_state
from .selecting import Selecting

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from ..._engine import Accumulator
    from ..filter import S
if TYPE_CHECKING or DESKTOP:
    from ..._arrays.desktop.matching import prior_names

# Beyond this many components, the prior may be meant for a filter that never forms P.
_MOST_DENSE = 256
OUTERMOST = (
    "rewinding takes old packets again, each by its own model, so put varying inside it: "
    "rewinding(varying(build)), with u in the packet"
)


def varying(build: "Callable[[Any], Accumulator[S]]") -> "Filter[S]":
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
    return Varying(build)  # type: ignore[return-value]


def _require_filter(step: object) -> Filter:
    if not isinstance(step, Filter):
        raise KalmanError("build returned %r, but this needs one of kalfold's filters" % (step,))
    return step


class Varying(Selecting):
    _open = True

    def __init__(self, build: "Callable[[Any], object]") -> None:
        self.build = build
        self._recipe = ("varying", {"build": build})

    def _built(self, packet: object) -> "tuple[Accumulator[object], object]":
        u, inner = checks.fields(packet, "(u, packet)")
        before = for_one_packet.set(True)
        try:
            step = unwrapped(self.build(u))
        finally:
            for_one_packet.reset(before)
        if not callable(step):
            raise KalmanError("build must return an accumulator, but returned %r" % (step,))
        if isinstance(step, Filter) and "history" in step._carries:
            raise KalmanError(OUTERMOST)
        return step, inner

    def _resolve(self, packet: object) -> "tuple[Accumulator[object], object]":
        step, inner = self._built(packet)
        return step._resolve(inner) if isinstance(step, Filter) else (step, inner)

    def _select(self, packet: object) -> tuple[Filter, object]:
        step, inner = self._resolve(packet)
        return _require_filter(step), inner

    def _handed_on(self, packet: object) -> "tuple[object, object, object]":
        step, inner = self._built(packet)
        return step, inner, self.build

    def _start(self, prior: "Any") -> "Any":
        """A prior that only the first packet's filter can judge is left as it came."""
        if DESKTOP and prior_names(prior):
            return prior
        if isinstance(prior, State):
            square = prior._parts and len(prior.variance) == len(checks.flat(prior._vector(), "x"))
            return checked_state(prior) if square else prior
        try:
            x, P = checks.fields(prior, "(x, P)")  # a tuple with more is left whole
            shape = xp.shape(xp.numbers(x, "x"))
            if shape[1:] or (shape and not 0 < shape[0] <= _MOST_DENSE):
                return prior
            return checked_state(prior) if xp.shape(xp.numbers(P, "P"))[:1] == shape else prior
        except KalmanError:
            return prior

    def _reading(self, packet: object) -> object:
        step, inner = self._select(packet)
        return step._reading(inner)

    def _with_reading(self, packet: object, z: object = None) -> object:
        step, inner = self._built(packet)
        u = checks.fields(packet, "(u, packet)")[0]
        return u, _require_filter(step)._with_reading(inner, z)
