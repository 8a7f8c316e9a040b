"""The smoother's step for a mixture of models that switch.

Each model goes back to the Gaussian that it started from. Dividing by that start leaves the
likelihood of all later readings, which then updates and reweighs every model that it came from.
Without that division, as in Kim's smoother, positions come out worse than the filter's.
"""

from ..._arrays import INF, Array, adjoint, column, const, roundoff, xp
from ..._arrays.errors import BreakdownError
from ..._arrays.linalg import eliminate, forward, solve
from ..innovation import log_density
from ..mixture import Mixture, covariance, flattened, logarithm, normalised, scatter, switched
from ..noise import Noise, Transition, observed
from ..state import State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable

    from ..mixture import Chart

_WIDE = "P is too wide to smooth a mixture through: give the prior smaller variances"


class Switching:
    """The motion of the mixture `before`: a transition (K, K), and then each model's own."""

    _holds_arrays = True

    def __init__(
        self,
        before: Mixture,
        transition: Array,
        motions: list[Transition | None],
        chart: "Chart | None",
    ) -> None:
        self.before, self.transition, self.motions, self.chart = before, transition, motions, chart

    def rewound(
        self, later: Mixture, rewind: "Callable[[State, Transition | None, State], State]"
    ) -> Mixture:
        """`before` smoothed, given the next mixture smoothed, and one model's step back."""
        before, chart = self.before, self.chart
        starts = before._mixed(switched(before.log_weights, self.transition)[1], chart)
        filtered = [state._recast() for state in before.states]
        logs, xs, Ps = [], [], []  # by the later model, and then by the earlier
        for j, (start, motion, end) in enumerate(zip(starts, self.motions, later.states)):
            future = _Future(start._recast(), rewind(start, motion, end)._recast(), chart)
            scores, x, P = map(xp.stack, zip(*map(future.given, filtered)))
            shares = normalised(before.log_weights + logarithm(self.transition[:, j]) + scores)[0]
            logs.append(shares + later.log_weights[j])
            xs.append(x)
            Ps.append(P)

        # A model's P leaves out how its sequels disagree. It then stays below the filter's, and
        # so the next division gives a likelihood. The whole's P counts the disagreement.
        models = []
        for i in range(len(filtered)):
            shares, total = normalised(xp.stack([row[i] for row in logs]))
            weights, means = xp.exp(shares), xp.stack([x[i] for x in xs])
            mean = scatter(means, weights, chart).about_mean(weights)[0]
            models.append((total, mean, weights @ xp.stack([P[i] for P in Ps])))
        totals, means, spreads = map(xp.stack, zip(*models))
        weights = xp.exp(normalised(xp.concatenate(logs, 0))[0])
        mean, away = scatter(xp.concatenate(xs, 0), weights, chart).about_mean(weights)
        whole = covariance(weights, away, xp.concatenate(Ps, 0))
        mean = xp.reshape(mean, xp.shape(before.x))
        return Mixture(mean, whole, normalised(totals)[0], means, spreads, "joseph")


class _Future:
    """`smoothed / start`, which is `exp(-|R e|² / 2 + tiltᴴ e)` for e = x - smoothed.x."""

    def __init__(self, start: State, smoothed: State, chart: "Chart | None") -> None:
        self.origin, self.chart, tiny = smoothed.x, chart, xp.epsilon(smoothed.variance)
        # Both get the same little more, so that a direction in which both are singular cancels.
        size = xp.where(smoothed.variance > 0, smoothed.variance, start.variance * tiny)
        lift = xp.diag(xp.where(size > 0, size * tiny**0.6, 1))
        wider = eliminate(start.P + lift, start.variance * tiny**0.8)  # keeps a fifth of the digits
        U, d = eliminate(smoothed.P + lift, size * 0)
        xp.require(xp.all((wider[1] < INF) & (d < INF)), BreakdownError, _WIDE)

        one = xp.eye(len(d), d)
        root, white = (one + U) * column(xp.sqrt(d)), forward(U, one) / column(xp.sqrt(d))
        gained = one - root @ solve(wider, adjoint(root))
        U, d = eliminate(gained, xp.diagonal(one) * roundoff(d))
        R = (one + U) * column(xp.sqrt(xp.where(d < INF, d, 0)))
        # A user's update may widen P, and then `gained` has no root. R must not outgrow it.
        most, found = abs(xp.diagonal(gained)), xp.sum(xp.squared(R), 0)
        self.R = (R * xp.sqrt(xp.where(found > most, most / found, 1))) @ white
        self.tilt = -solve(wider, column(self._error(start.x)))[:, 0]

    def _error(self, x: Array) -> Array:
        return x - self.origin if self.chart is None else self.chart.residual(x, self.origin)

    def given(self, state: State) -> tuple[Array, Array, Array]:
        """The log-likelihood of the future, up to a constant; and the smoothed x and flat P."""
        kind: Callable[..., State] = type(state)
        error = kind(self._error(state.x), state._items()[1][0])
        z, unit = error.x * 0, Noise(xp.full(error.x.shape, 1.0, error.x), True)
        taken, news = error._correct(self.R, z, observed(z), unit, state._forms[0])
        shift, is_complex = taken.P @ self.tilt, xp.is_complex(z)
        score = xp.real(xp.conj(self.tilt) @ (taken.x + shift * 0.5)) * (2 if is_complex else 1)
        mean = taken.x + shift
        mean = self.origin + mean if self.chart is None else self.chart.add(self.origin, mean)
        return score + log_density(*news.weigh(), is_complex), mean, flattened([taken.P])[0]
