"""Least squares: all at once, with forgetting, and merged from parts."""

from ..._arrays import DESKTOP, INF, checks, const, xp
from ..._arrays.errors import KalmanError
from ...core import information
from ...core.conversions import finite_part
from ...core.covariance import Estimate
from ...core.forms import finalize
from ...core.information import Information
from ...core.noise import Noise, Transition
from ...core.roots import noise_plus
from ...core.state import State
from ..filter import Filter
from ..kalman import Layout
from ..priors import checked_state
from ..priors.diffuse import diffuse
from .packets import StaticFilter

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from ..._arrays.basics import Numbers, Spread
    from ...core.state import Form
    from ..filter import Motion, Prior
if TYPE_CHECKING or DESKTOP:
    from ..._arrays.desktop.names import names_of


def _require_aligned(purpose: str, *parts: "Any") -> None:
    if any(hasattr(part, "to_numpy") for part in parts):
        from ..._arrays.desktop.frames import labels, require_aligned

        require_aligned(purpose, [index for index in map(labels, parts) if index is not None])


def least_squares(A: "Numbers", z: "Numbers", Z: "Numbers" = 1) -> Information:
    """The weighted least-squares (BLUE) estimate of x (n,) from `z = A x + noise`, with its P.

    A is (m, n), z is (m,) and may have gaps, and Z is the noise's covariance (m, m), its
    diagonal, or one variance. It is an error if the rows do not determine x.

    >>> x, P = least_squares([[1, 0], [1, 1], [1, 2]], [1, 3, 5])
    >>> x.round(12)
    array([1., 2.])

    See also: `minimum_variance`, which adds a prior.
    """
    _require_aligned("least_squares", A, z, Z)
    m, n = checks.matrix(A, "A").shape
    readings = len(checks.flat(z, "z"))
    if readings != m:
        raise KalmanError(
            "A has shape %r, but z has %s, so A must have one row for each"
            % ((m, n), checks.entries(readings))
        )
    prior = diffuse(n, dtype=xp.working_type((A, z), xp.kind(Z)))
    try:
        state = _once(StaticFilter(Z, "information"), prior, (A, z))
    except information.ExactError:
        raise KalmanError(
            "Z must be positive definite, but is singular. For exact readings, use "
            "minimum_variance(A, z, Z, diffuse(n))"
        ) from None
    assert isinstance(state, Information)
    if not state._determined():
        rank = sum(1 for pivot in xp.diagonal(state.R) if pivot > 0)
        loose = [j for j, variance in enumerate(state.variance) if variance == INF]
        raise KalmanError(
            "A is rank deficient: it has %d columns but rank %d, so the data do not determine "
            "components %r of x. Drop a column, or give minimum_variance a prior" % (n, rank, loose)
        )
    return state


def minimum_variance(A: "Numbers", z: "Numbers", Z: "Numbers", prior: "Prior") -> State:
    """The minimum-variance estimate of x (n,) from `z = A x + noise` and a prior `(x, P)`.

    A is (m, n), z is (m,) and Z is as in `least_squares`. With the prior `(0, I / λ)` and Z = 1
    it is Tikhonov's (ridge) estimate. P and Z may be singular.

    >>> x, P = minimum_variance([[1, 1]], [3], 1, ([0, 0], 1))
    >>> x.round(12)
    array([1., 1.])
    """
    _require_aligned("minimum_variance", A, z, Z)
    step, prior = (
        StaticFilter(Z, "information"),
        checked_state(prior, names_of(A) if DESKTOP else ()),
    )
    try:
        return _once(step, prior, (A, z))
    except information.ExactError:
        return _once(StaticFilter(Z, "sqrt"), prior, (A, z))


def merge(*states: State, prior: "Prior") -> Information:
    """The state of the whole, from static information folds of separate data from one `prior`.

    Each state counts the prior, and the result counts it once. The order does not matter.

    >>> from kalfold import kalman_static
    >>> step, prior = kalman_static(1, form="information"), ([0], 1)
    >>> merge(step(prior, (1, 2)), step(prior, (1, 4)), prior=prior).x.round(12)
    array([2.])
    """
    start = StaticFilter(None, "information")._start
    shared = start(prior)
    if not isinstance(shared, Information):
        raise KalmanError("prior must be (x, P), diffuse(n) or an information state")
    parts = [start(state) for state in states]
    # A fold over no packets hands back the prior as it came.
    if not states or not all(
        isinstance(state, Information) or _same(part, shared) for state, part in zip(states, parts)
    ):
        raise KalmanError(
            'merge takes states from folds with form="information", but got %r'
            % ([type(state).__name__ for state in states],)
        )
    given = [shared] + [part for part in parts if isinstance(part, Information)]
    shape = xp.shape(given[1].d)
    dtype = xp.working_type(tuple([part.d for part in given[1:]]), xp.kind(shared.d) & 2)
    flat = [part._recast(None, dtype) for part in given]
    sizes = [len(part.d) for part in flat]
    if min(sizes) != max(sizes):
        raise KalmanError("the prior and the states must be of one size, but have %r" % (sizes,))
    whole = flat[1]
    for part in flat[2:]:
        whole = information.merge(whole, part, flat[0])
    return whole._recast(shape, dtype)


def _same(state: State, other: Information) -> bool:
    if not isinstance(state, Information) or xp.shape(state.d) != xp.shape(other.d):
        return False
    return bool(xp.all(state.R == other.R) and xp.all(state.d == other.d))


def recursive_least_squares(
    *, forgetting: float = 1.0, Z: "Spread | None" = 1, form: "Form" = "information"
) -> Filter:
    """`kalman_static` that lets old readings fade: one k packets back weighs `forgetting**k`.

    Its packet is `(A, z)`, with A (b, n) and z (b,), or `(Z, A, z)` if Z is None.

    >>> from functools import reduce
    >>> step = recursive_least_squares(forgetting=0.5)
    >>> reduce(step, [(1, 3), (1, 6)], diffuse(1)).x.round(12)
    array([5.])
    """
    return Forgetting(forgetting, Z, form)


class Forgetting(StaticFilter):
    _name = "recursive_least_squares"
    _has_state_noise = property(lambda self: True)  # a share of P

    def __init__(self, forgetting: float, Z: object, form: "Form") -> None:
        factor = xp.numbers(forgetting, "forgetting")
        problem = "forgetting must be one number, above 0 and at most 1"
        xp.require(xp.shape(factor) == () and not xp.is_complex(factor), KalmanError, problem)
        xp.require((factor > 0) & (factor <= 1), KalmanError, problem)
        self.growth = 1 / factor
        StaticFilter.__init__(self, Z, form, forgetting=factor)

    def _predict(self, state: State, packet: object) -> "tuple[State, Motion]":
        state, layout = self._inward(state, packet)
        widened = state._widen(xp.cast(self.growth, layout.dtype))
        return layout.outward(widened), lambda: self._motion(state, packet, layout)

    def _motion(self, state: State, packet: object, layout: Layout) -> Transition:
        """Forgetting is a random walk whose noise is a share of P."""
        share = xp.cast(self.growth - 1, layout.dtype)
        if isinstance(state, Estimate):
            Xi = Noise(state.P * share)
        else:
            drift = finite_part(state).root * xp.sqrt(share)
            Xi = noise_plus(Noise(xp.full((layout.n,), 0.0, drift)), drift)
        return Transition(state.x, xp.eye(layout.n, share), Xi)


def _once(step: StaticFilter, prior: object, packet: object) -> State:
    """One step that is not worth compiling."""
    with xp.quietly():
        return finalize(step._advance(step._state_from(prior), packet).state)
