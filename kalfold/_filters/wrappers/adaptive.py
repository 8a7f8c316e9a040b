"""A sensors' noise that is learnt from the readings, by online expectation-maximisation."""

from ..._arrays import Array, adjoint, column, const, outer, roundoff, xp
from ..._arrays.errors import KalmanError
from ..._arrays.linalg import eliminate, solve
from ..._arrays.options import checked_number
from ...core.noise import observed
from ..protocol.accumulator import accumulator
from ..protocol.building import Partial, wrapped
from ..protocol.extras import WithFields
from ..protocol.noise import with_noise

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ...core.state import State
    from ..filter import Filter, Halves
    from ..protocol.expected import Expected

_FIRST_WEIGHT = 4  # in readings: enough that one of them cannot make Z singular


def adaptive(step: "Halves[State]", *, forgetting: float = 0.99) -> "Filter[WithFields]":
    """The filter `step`, which learns its Z as it goes. The state has that `Z` (b, b).

    Z starts as the step's own. It is then a mean over about `1 / (1 - forgetting)` readings.

    >>> import kalfold as kf
    >>> level = adaptive(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1))
    >>> kf.fold(level, [-3, 3] * 500, (0, 1)).Z.round(1)
    array([[9.]])

    See also: `fit`, for a Z that is constant; `robust`, for outliers.
    """
    share = checked_number(forgetting, "forgetting")
    xp.require((share > 0) & (share <= 1), KalmanError, "forgetting must be above 0, and at most 1")
    return wrapped("adaptive", Partial(_adaptive, share), step, forgetting=forgetting)


def _adaptive(forgetting: Array, step: "Filter") -> "Filter":
    with_noise(step, 1)  # which says so now, if it cannot be
    return accumulator(
        update=Partial(_update, step, forgetting),
        expect=Partial(_expect, step),
        fields={"Z": Partial(_own_noise, step), "readings": _FIRST_WEIGHT},
        like=step,
    )


def _own_noise(step: "Filter", state: "State", packet: object) -> Array:
    return step.expect(state, packet).Z


def _expect(step: "Filter", state: WithFields, packet: object) -> "Expected":
    return with_noise(step, state.Z).expect(state, packet)


def _update(step: "Filter", forgetting: Array, state: WithFields, packet: object) -> WithFields:
    """Z moves toward the mean square of the noise, given the reading: `Z + Z (u uᴴ - D⁻¹) Z`."""
    expected = _expect(step, state, packet)
    v = expected.innovation(step.reading(packet))
    seen = observed(v)
    D, Z = xp.where(column(seen) & seen, expected.D, 0), xp.where(column(seen), state.Z, 0)
    gain = adjoint(solve(eliminate(D, xp.diagonal(D) * roundoff(D)), Z))
    noise, readings = gain @ xp.where(seen, v, 0), state.readings * forgetting + 1
    change = outer(noise, xp.conj(noise)) - gain @ Z
    # With little memory, the last reading alone would make Z singular.
    Z = xp.hermitian(state.Z + change / (readings + 1 / readings))
    # The new Z serves this reading too, or the first of a noisier spell would throw the track.
    return WithFields(with_noise(step, Z).update(state, packet), Z=Z, readings=readings)
