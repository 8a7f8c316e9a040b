"""One state in the place of several that are possible."""

from ..._arrays import DESKTOP, Array, checks, const, xp
from ..._arrays.errors import KalmanError
from ...core.forms import finalize
from ...core.mixture import logarithm, merged, normalised
from ..carried import require_carried

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Sequence

    from ...core.state import State
    from ..desktop.driven import Driven
if TYPE_CHECKING or DESKTOP:
    from ..desktop.runners import run_view

_DIFFUSE = "states can be weighed only once they are determined: give (x, P), not diffuse(n)"


def mix(step: "Driven", states: "Sequence[object]", weights: object, packet: object) -> "State":
    given = tuple(states), weights
    return finalize(
        run_view(_mixed, step, given, packet) if DESKTOP else _mixed(step, None, given, packet)
    )


def _mixed(
    step: "Driven", _: None, both: "tuple[Sequence[object], object]", packet: object
) -> "State":
    step, (given, weights) = step._select(packet)[0], both
    require_carried(step, "mix", "mixture", "own motion")
    states = [step._state_from(state, predicts=False) for state in given]
    shares: Array = checks.flat(weights, "weights")
    checks.shaped(shares, "weights", (len(states),), "there are %d states" % len(states))
    is_sound = not xp.is_complex(shares) and xp.all(shares >= 0) & xp.any(shares > 0)
    xp.require(is_sound & xp.finite(shares), KalmanError, "weights must be from 0 up, not all 0")
    for state in states:
        if not state._parts or xp.shape(state.x) != xp.shape(states[0].x):
            raise KalmanError("mix takes states that are just x and P, and of one size")
        xp.require(state._determined(), KalmanError, _DIFFUSE)
    logs = normalised(logarithm(xp.cast(shares, xp.type_of(states[0].x))))[0]
    mixed: State = step._start(merged(states, logs, step._chart(states[0])))
    return mixed
