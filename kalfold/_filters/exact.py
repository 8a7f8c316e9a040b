"""A prediction for exact sensors, which can read a noise that is far under P's last digit."""

from .._arrays import const, xp
from ..core.covariance import Estimate
from ..core.exact import covers, excited, is_regular
from ..core.factored import Singular
from ..core.noise import Noise, Transition
from ..core.roots import root_of
from ..core.soundness import NEEDS_ROOT, magnitude
from ..core.state import State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any


def keeping_noise(
    step: "Any", Z: Noise, before: State, motion: Transition, predicted: State
) -> State:
    """The prediction; or the same from a root, if P is near singular and has lost Xi."""
    if type(predicted) is not Estimate:
        return predicted
    P, is_excited = predicted._recast().P, getattr(step, "is_excited", False)
    variances, noise = xp.diagonal(P), motion.Xi.variances()
    sound = Z.definite | xp.all(noise == 0)
    if is_excited is not False:
        A = xp.cast(step.A, xp.type_of(P))
        size = magnitude(A, variances)
        sound = sound | covers(excited(Z, motion.Xi, True), A, size, size > 0)
    # Compiled code is spared a factorisation of P if it will hardly ever need one.
    if xp.usually(sound, NEEDS_ROOT) if is_excited is True else xp.decided(sound) is True:
        return predicted
    if xp.usually(sound | is_regular(P), NEEDS_ROOT):
        return predicted
    rooted = Singular(before.x, root_of(before.P))._predict(motion)
    return rooted._recast(xp.shape(predicted.x))
