"""The same filter with another Z."""

from ..._arrays import checks, const, xp
from ..._arrays.errors import KalmanError
from ..filter import Filter
from ..noises import NoiseModel
from .building import Partial, by_sensors, wrapped
from .wrapper import Wrapper

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from ..._arrays.basics import Spread
    from ..filter import Halves, S


def with_noise(step: "Halves[S]", Z: "Spread") -> "Filter[S]":
    """The linear, extended or unscented filter `step`, with the noise Z in place of its own.

    Z is (b, b), its diagonal, one variance, a function of x, `poisson()` or `binomial()`. A half of
    your own can call this at each packet.

    >>> import kalfold as kf
    >>> print(*with_noise(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), 3)((0, 1), 4))
    1.0 0.75

    See also: `Expected`, whose `Z` is the step's own.
    """
    if hasattr(type(Z), "_with"):  # counts
        return Z._with(step)  # type: ignore[union-attr,no-any-return]
    Z = Z if callable(Z) else xp.copy(xp.numbers(by_sensors(step, Z, "Z"), "Z"))
    return wrapped("with_noise", Partial(_replaced, Z), step, Z=Z)


def _replaced(Z: object, step: "Any") -> Filter:
    if step is not step._innermost() or step._open:
        if getattr(step, "updates", None) or getattr(step, "expects", None) or step._open:
            raise KalmanError(
                "the halves of %s use a Z that cannot be changed: put it outside" % step._recipe[0]
            )
        return step._around(_replaced(Z, step.step))  # type: ignore[no-any-return]
    if not hasattr(step, "Z"):
        raise KalmanError("this filter has no Z: give accumulator a like")
    twin = object.__new__(type(step))
    for name, value in step.__dict__.items():
        if name[0] != "_" or name == "_states":
            setattr(twin, name, value)
    twin.Z, twin.is_excited = NoiseModel(Z, "Z", step.form), False  # which was of the old Z
    return twin if step.Z else _Overriding(twin)


class _Overriding(Wrapper):
    """A filter with a Z of its own, for packets that start with one too."""

    def __init__(self, step: Filter) -> None:
        self.step = step

    def _select(self, packet: object) -> "tuple[Filter, object]":
        return self.step, self._fields(packet)[1:]

    def _fields(self, packet: object) -> "tuple[object, ...]":
        return checks.fields(packet, "(Z, %s)" % self.step._layout)  # type: ignore[attr-defined]

    def _reading(self, packet: object) -> object:
        return self._fields(packet)[-1]

    def _with_reading(self, packet: object, z: object = None) -> object:
        return self._fields(packet)[:-1] + (z,)
