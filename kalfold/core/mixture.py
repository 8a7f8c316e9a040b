"""A weighted sum of Gaussians, as the interacting multiple model (IMM) filter carries it.

Weights are held as logarithms, so a model that has lost by any margin can still win again.
"""

from .._arrays import INF, Array, column, const, xp
from .covariance import Estimate
from .implicit import Implicit
from .state import State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Protocol

    from .noise import Residual
    from .state import Form

    class Chart(Protocol):
        """How states that hold angles subtract and add."""

        @property
        def residual(self) -> Residual: ...
        def add(self, x: Array, error: Array) -> Array: ...


NEVER = -1e30  # the logarithm of 0, as a finite number that single precision holds


class Mixture(Implicit):
    """The state of `interacting`: the `states` of K models, and their `weights` (K,).

    It unpacks as the mean `x` (n,) and covariance `P` (n, n) of the whole, in which the models'
    disagreement counts.

    >>> import kalfold as kf
    >>> still, rising = (kf.kalman_linear(Phi=Phi, Xi=0, A=1, Z=1) for Phi in (1, 3))
    >>> state = kf.interacting([still, rising], [[1, 0], [0, 1]]).predict((1, 0))
    >>> print(*state, state.weights, state.states[1].x)
    2.0 1.0 [0.5 0.5] 3.0
    """

    # Each model has a row of `means`, and one of `spreads`: its P, or in the sqrt form its root.
    _parts = (
        ("x", "vector"),
        ("covariance", "number"),
        ("log_weights", "number"),
        ("means", "number"),
        ("spreads", "number"),
        ("form", "form"),
    )
    _shown = ("weights",)

    def __init__(
        self,
        x: Array,
        covariance: Array,
        log_weights: Array,
        means: Array,
        spreads: Array,
        form: "Form",
    ) -> None:
        self.x, self.covariance, self.log_weights = x, covariance, log_weights
        self.means, self.spreads, self.form = means, spreads, form

    def _matrix(self) -> Array:
        return self.covariance

    @property
    def weights(self) -> Array:
        """The probability of each model, (K,)."""
        return xp.exp(self.log_weights)

    @property
    def states(self) -> "list[State]":
        """What each model believes."""
        pairs = zip(self.means, self.spreads)
        return [self._state(xp.copy(x), xp.copy(spread)) for x, spread in pairs]

    def _state(self, x: Array, spread: Array) -> State:
        square = xp.reshape(spread, xp.shape(self.covariance))
        if self.form != "sqrt":
            return Estimate(x, square)._recast(xp.shape(self.x))
        from .factored import Factored

        return Factored(xp.reshape(x, xp.shape(self.x)), square)

    def _mixed(self, sources: "Sequence[Array]", chart: "Chart | None") -> "list[State]":
        """One Gaussian for each of the `sources`, which are weights of the models."""
        rows = scatter(self.means, self.weights, chart)
        return [self._merged(weights, rows) for weights in sources]

    def _merged(self, weights: Array, rows: "Scatter") -> State:
        """The one Gaussian with the mean and covariance of the models under these weights."""
        x, away = rows.about_mean(weights)
        if self.form != "sqrt":
            return self._state(x, covariance(weights, away, self.spreads))
        from .roots import triangular

        shares, square = xp.sqrt(weights), xp.shape(self.covariance)
        roots = [xp.reshape(root * share, square) for root, share in zip(self.spreads, shares)]
        return self._state(
            x, triangular(xp.concatenate(roots + [xp.conj(away) * column(shares)], 0))
        )

    def __repr__(self) -> str:
        return "Mixture(x=%r, P=%r, weights=%r)" % (self.x, self.P, self.weights)


class Scatter:
    """Points to be averaged. With a `residual`, they are measured from the one of most weight."""

    def __init__(
        self,
        points: Array,
        weights: Array,
        residual: "Residual | None" = None,
        add: "Residual | None" = None,
    ) -> None:
        self.offsets, self.add = points, add
        self.origin: Array | None = None
        if residual is not None:
            origin, most = points[0], weights[0]
            for point, weight in zip(points, weights):
                origin = xp.where(weight > most, point, origin)
                most = xp.where(weight > most, weight, most)
            self.origin = origin
            self.offsets = xp.stack([residual(point, origin) for point in points])

    def about_mean(self, weights: Array) -> tuple[Array, Array]:
        """The mean under these weights, and each point's offset from it."""
        mean = shift = weights @ self.offsets
        if self.origin is not None:
            mean = self.origin + shift if self.add is None else self.add(self.origin, shift)
        return mean, self.offsets - shift


def scatter(means: Array, weights: Array, chart: "Chart | None") -> Scatter:
    return Scatter(means, weights, chart and chart.residual, chart and chart.add)  # type: ignore[arg-type]


def covariance(weights: Array, away: Array, covariances: Array) -> Array:
    """That of a whole whose parts have means that lie `away`, and these rows for covariances."""
    between = away.T @ (xp.conj(away) * column(weights))
    return xp.hermitian(xp.reshape(weights @ covariances, between.shape) + between)


def flattened(matrices: "Sequence[Array]") -> Array:
    """A row for each matrix, since a board's arrays have two axes at most."""
    return xp.stack([xp.reshape(M, (-1,)) for M in matrices])


def mixture(states: "Sequence[State]", log_weights: Array, chart: "Chart | None") -> Mixture:
    """The models' states as one. It holds roots if they all do, or if one cannot do without."""
    weights, means = xp.exp(log_weights), flattened([state.x for state in states])
    x, away = scatter(means, weights, chart).about_mean(weights)
    x, spreads = xp.reshape(x, xp.shape(states[0].x)), flattened([state.P for state in states])
    P = covariance(weights, away, spreads)
    form: Form = "joseph"
    plain = [isinstance(state, Estimate) for state in states]
    if not any(plain) or any(state._provisional for state in states):
        from .conversions import as_root

        spreads, form = flattened([as_root(state).root for state in states]), "sqrt"
    return Mixture(x, P, log_weights, means, spreads, form)


def merged(states: "Sequence[State]", log_weights: Array, chart: "Chart | None") -> State:
    """One state for several: a Gaussian, or if they are mixtures, a Gaussian for each model."""
    mixtures = [state for state in states if isinstance(state, Mixture)]
    if not mixtures:
        whole = mixture(states, log_weights, chart)
        return whole._mixed([whole.weights], chart)[0]
    models, totals = [], []
    for i, same in enumerate(zip(*[each.states for each in mixtures])):
        shares, total = normalised(
            log_weights + xp.stack([each.log_weights[i] for each in mixtures])
        )
        models.append(merged(same, shares, chart))
        totals.append(total)
    return mixture(models, normalised(xp.stack(totals))[0], chart)


def logarithm(chances: Array) -> Array:
    return xp.where(chances > 0, xp.log(xp.where(chances > 0, chances, 1)), NEVER)


def normalised(logs: Array) -> tuple[Array, Array]:
    """Logarithms of weights that sum to 1, and the logarithm of what these summed to."""
    most = xp.max(logs)
    rest = xp.log(xp.sum(xp.exp(logs - most)))
    shares = logs - most - rest
    return xp.where(shares > NEVER, shares, NEVER), most + rest


def switched(log_weights: Array, transition: Array) -> "tuple[Array, list[Array]]":
    """The models' weights after a transition; and for each, the weights of where it came from."""
    sources = [normalised(log_weights + logarithm(into)) for into in transition.T]
    after = normalised(xp.stack([total for _, total in sources]))[0]
    return after, [xp.exp(shares) for shares, _ in sources]


def reweighed(log_weights: Array, log_likelihoods: Array) -> tuple[Array, Array]:
    """Bayes' rule: the weights after a reading, and the log-likelihood of that reading."""
    possible = log_weights > NEVER * 0.5
    best = xp.max(xp.where(possible, log_likelihoods, -INF))
    # Beside the best, so that a huge misfit which all share does not drown the weights.
    behind = xp.where(log_likelihoods == best, 0, log_likelihoods - best)
    after, total = normalised(xp.where(possible & (behind > NEVER), log_weights + behind, NEVER))
    return after, total + best
