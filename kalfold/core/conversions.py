"""Changes from one kind of state to another.

The information form and the diffuse start load late, so that a board with a root pays for neither.
"""

from .._arrays import const, xp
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
