"""Changes from one kind of state to another, and the smoothing step between any two.

The information form and the diffuse start load late, so that a board with a root pays for neither.
"""

from .._arrays import Array, const, xp
from .._arrays.errors import KalmanError
from .covariance import Estimate
from .factored import Factored, IllConditioned, moved
from .noise import Transition
from .roots import gram, is_ill_conditioned, noise_root, root_of, triangular
from .soundness import DIGITS_AT_RISK
from .state import COVARIANCE_FORMS, State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .diffuse.augmented import Diffuse
    from .state import Form


def resized(state: State, motion: Transition) -> State:
    """The prediction by a Phi (m, n). A root keeps a new entry's noise beside a wide P."""
    problem = "Phi can change the size of x only once it is determined: start from (x, P)"
    xp.require(state._determined(), KalmanError, problem)
    root = Factored(motion.x, moved(finite_part(state).root, motion.Phi, noise_root(motion.Xi)))
    if not hasattr(state, "rss"):
        return root
    from .information import from_root

    return from_root(root, state.rss)


def rewind(state: State, motion: Transition, later: State) -> State:
    """Smooth a filtered state, given the motion to the next one and that one smoothed."""
    from .diffuse.augmented import Diffuse
    from .smoothing import backwards

    if isinstance(state, Estimate) and isinstance(later, Estimate):
        return backwards.rewind(state, motion, later)
    state, later = as_root(state), as_root(later)
    if isinstance(state, Factored) and isinstance(later, Factored):
        return state._rewind(motion, later)
    from .smoothing.diffuse import DiffuseRewinding

    back = DiffuseRewinding(_as_diffuse(state), motion, _as_diffuse(later))
    return Diffuse(back.x, back.root(), back.unknown, _as_diffuse(state).form)


def backward_law(state: State, motion: Transition, later: State) -> tuple[Array, Array]:
    """How a filtered state's error follows from the next one's: a gain, and a root of the rest."""
    state, later = as_root(state), as_root(later)
    if isinstance(state, Factored):
        return state._rewinding(motion, finite_part(later)).law()
    from .smoothing.diffuse import DiffuseRewinding

    return DiffuseRewinding(state, motion, _as_diffuse(later)).law()


def as_root(state: State) -> "Factored | Diffuse":
    """The same knowledge as a root of P."""
    if isinstance(state, Factored):
        return state
    if not isinstance(state, Estimate):
        from . import information

        if isinstance(state, information.Information):
            return information.as_root(state)
        from .diffuse.augmented import Diffuse

        if isinstance(state, Diffuse):
            return state
    return Factored(state.x, root_of(state._recast().P))


def finite_part(state: State) -> Factored:
    """The same, less what is unknown."""
    state = as_root(state)
    if isinstance(state, Factored):
        return state
    return Factored(
        state.x, triangular(state._resolved()[0]) if state._holds() is not False else state.root
    )


def _as_diffuse(state: "Factored | Diffuse") -> "Diffuse":
    from .diffuse.augmented import Diffuse

    if isinstance(state, Diffuse):
        return state
    return Diffuse(state.x, state.root, state.root * 0, "sqrt")


def converted(state: State, form: "Form") -> State:
    """`forms.convert`, for a state that is in another form."""
    state = as_root(state)
    if not isinstance(state, Factored):
        return state if form == state.form else state._with(form=form)
    if form == "information":
        from .information import from_root

        return from_root(state)
    if form == "sqrt":
        return Factored(state.x, state.root)
    if xp.usually(
        xp.logical_not(is_ill_conditioned(state.root, DIGITS_AT_RISK)), "P would lose its digits"
    ):
        return Estimate(state.x, gram(state.root))._recast(xp.shape(state.x))
    return IllConditioned(state.x, state.root)


def finalized(state: State) -> State:
    """`forms.finalize`, for a provisional state."""
    if isinstance(state, IllConditioned):
        loses = is_ill_conditioned(state.root, DIGITS_AT_RISK, state._may_be_singular)
        waits = xp.usually(loses, "P can be carried again")
        return state if waits else converted(state, COVARIANCE_FORMS[0])
    from .diffuse.augmented import Diffuse

    if not isinstance(state, Diffuse):
        return state
    if xp.usually(xp.any(abs(state.unknown) > 0), "the state is now determined"):
        return state
    return converted(Factored(state.x, state.root), state.form)
