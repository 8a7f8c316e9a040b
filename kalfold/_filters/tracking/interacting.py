"""The interacting multiple model (IMM) filter, for a target that switches between behaviours."""

from ..._arrays import INF, NAN, Array, checks, const, require, xp
from ..._arrays.errors import BreakdownError, KalmanError
from ...core import mixture
from ...core.forms import finalize
from ...core.innovation import distance, is_impossible, score
from ...core.mixture import Mixture, Scatter
from ...core.noise import Innovation
from ...core.state import State
from ..carried import require_carried
from ..filter import Filter, Step, require_filter
from ..noises import NoiseModel
from ..priors import checked_state
from ..protocol.expected import untaken
from ..protocol.selecting import Selecting

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any, TypeVar

    from ..._arrays.basics import Numbers
    from ..filter import Halves, Motion
    from ..nonlinear.charts import Chart

    T = TypeVar("T")

_OVERFLOW = "numerical breakdown: the models lie so far apart that P overflowed"
_MORE_THAN_A_PAIR = "interacting mixes one x and P from each model, so not %r"
_DIFFUSE = "interacting weighs models by their likelihood, so give it (x, P), not diffuse(n)"


def interacting(
    steps: "Sequence[Halves[State]]", transition: "Numbers", *, weights: "Numbers | None" = None
) -> "Filter[Mixture]":
    """The IMM filter over K `steps`, which share one x (n,) and one packet.

    `transition[i][j]` is the chance of model j after model i, so each row of (K, K) sums to 1. A
    plain prior `(x, P)` starts every model, with the `weights` (K,), by default equal. The state
    is a `Mixture`; it and the `Track` have `weights`. Angles are averaged through the models'
    `state_residual` and `residual`.

    >>> import kalfold as kf
    >>> calm, wild = (kf.kalman_linear(Phi=1, Xi=Xi, A=1, Z=1) for Xi in (0, 100))
    >>> either = interacting([calm, wild], [[0.9, 0.1], [0.1, 0.9]])
    >>> kf.scan(either, [0, 0, 30], (0, 1)).weights.round(2)
    array([[0.88, 0.12],
           [0.97, 0.03],
           [0.  , 1.  ]])

    See also: `Mixture`.
    """
    if not isinstance(steps, (list, tuple)) or not steps:
        raise KalmanError("steps must be a list of filters, but is %r" % (steps,))
    models, K = tuple([require_filter(step, "interacting") for step in steps]), len(steps)
    _require_single(models)
    for name in "Xi", "Z":
        sizes = [_size(model, name) for model in models]
        if len(set(sizes) - {None}) > 1:
            raise KalmanError(
                "the models must be of one size, but their %s are for %r" % (name, sizes)
            )
    orders = {getattr(model._innermost(), "_states", ()) for model in models}
    if len(orders) > len(set(map(frozenset, orders))):
        raise KalmanError("the models have their states in different orders: %r" % sorted(orders))
    because = "there are %d steps" % K
    chances = checks.shaped(checks.matrix(transition, "transition"), "transition", (K, K), because)
    for i, row in enumerate(chances):
        _require_chances(row, "row %d of transition" % i)
    first = xp.full((K,), 1 / K, chances) if weights is None else checks.flat(weights, "weights")
    _require_chances(checks.shaped(first, "weights", (K,), because), "weights")
    xp.freeze(chances, first)
    return Interacting(models, chances, first)  # type: ignore[return-value]


def _require_single(models: "Sequence[Filter]") -> None:
    for model in models:
        if model._recipe[0] == "associating":
            raise KalmanError("the models share their candidates, so put associating outside")
        require_carried(model, "interacting")


def _size(step: Filter, noise: str) -> "int | None":
    """How many entries the filter's Xi or Z is for, if it is known before the first packet."""
    source = getattr(step._innermost(), noise, None)
    return source.size() if isinstance(source, NoiseModel) else None


def _require_chances(chances: Array, name: str) -> None:
    real = not xp.is_complex(chances)
    sound = real and xp.all(chances >= 0) & (abs(xp.sum(chances) - 1) <= 1e-6)
    problem = "%s must be probabilities that sum to 1, but is %s"
    require(sound, KalmanError, problem, name, chances.tolist() if sound is False else "not")


class Interacting(Selecting):
    _carries = {"mixture": "one model at a time, but interacting mixes several"}  # noqa: RUF012

    def __init__(self, steps: "tuple[Filter, ...]", transition: Array, weights: Array) -> None:
        self.steps, self.transition, self.weights = steps, transition, weights
        self._recipe = "interacting", {"steps": steps, "transition": transition, "weights": weights}

    def _select(self, packet: object) -> "tuple[Filter, object]":
        chosen = [step._select(packet) for step in self.steps]
        own = [step is model for step, (model, _) in zip(self.steps, chosen)]
        if all(own):
            return self, packet
        if any(own):
            raise KalmanError("the models share one packet, so all must be varying, or none")
        models = tuple([model for model, _ in chosen])
        _require_single(models)
        return Interacting(models, self.transition, self.weights), chosen[0][1]

    def _handed_on(self, packet: object) -> "tuple[object, object, object]":
        return self.steps[0], packet, None

    def _reading(self, packet: object) -> object:
        return self.steps[0]._reading(packet)

    def _with_reading(self, packet: object, z: object = None) -> object:
        return self.steps[0]._with_reading(packet, z)

    def _start(self, prior: object) -> State:
        if isinstance(prior, Mixture):
            return checked_state(prior)
        state = self.steps[0]._start(prior)
        # If the models vary, only those of the first packet can judge the prior.
        is_judged = isinstance(state, State) and not self.steps[0]._open
        return self._mixture(state) if is_judged else state

    def _mixture(self, state: State) -> Mixture:
        """The state as a mixture of these models."""
        if not isinstance(state, Mixture):
            xp.require(state._determined(), KalmanError, _DIFFUSE)
            logs = mixture.logarithm(xp.cast(self.weights, xp.type_of(state.x)))
            states = self._each(lambda step, own: step._start(own), [state] * len(self.steps))
            return self._joined(states, mixture.normalised(logs)[0])
        if len(state.log_weights) != len(self.steps):
            counts = len(state.log_weights), len(self.steps)
            raise KalmanError(
                "the state is a mixture of %d models, but there are %d steps" % counts
            )
        return state

    def _each(self, act: "Callable[[Filter, State], T]", states: "Sequence[State]") -> "list[T]":
        results = []
        for i, step in enumerate(self.steps):
            try:
                results.append(act(step, states[i]))
            except KalmanError as error:
                raise type(error)("model %d: %s" % (i, error)) from None
        return results

    def _chart(self, state: State) -> "Chart | None":
        """That of the first model that has one."""
        for step in self.steps:
            chart = step._chart(state)
            if chart is not None:
                return chart
        return None

    def _joined(self, states: "Sequence[State]", log_weights: Array) -> Mixture:
        for state in states:
            if not state._parts:
                raise KalmanError(_MORE_THAN_A_PAIR % (state._given(),))
        states = [finalize(state) for state in states]
        if len({xp.shape(state.x) for state in states}) > 1:
            raise KalmanError("the models must keep x of one size, but they do not")
        whole = mixture.mixture(states, log_weights, self._chart(states[0]))
        xp.require(xp.finite(whole.covariance), BreakdownError, _OVERFLOW)
        return whole

    def _predict(self, state: State, packet: object) -> "tuple[State, Motion]":
        state = self._mixture(state)
        transition = xp.cast(self.transition, xp.type_of(state.log_weights))
        log_weights, sources = mixture.switched(state.log_weights, transition)
        chart = self._chart(state)
        moved = self._each(
            lambda step, own: step._predict(own, packet), state._mixed(sources, chart)
        )

        def motion() -> "Any":  # only a desktop's smoother asks for it
            from ...core.desktop.switching import Switching

            return Switching(state, transition, [how() for _, how in moved], chart)

        return self._joined([own for own, _ in moved], log_weights), motion

    def _update(self, state: State, packet: object) -> Step:
        state = self._mixture(state)
        contradicts: list[KalmanError] = []

        def update(step: Filter, own: State) -> Step:
            try:
                return step._update(own, packet)
            except KalmanError as error:
                if not is_impossible(error):
                    raise
                contradicts.append(error)
                return untaken(step, own, packet, True)

        steps = self._each(update, state.states)
        is_complex = xp.is_complex(steps[0].state.x)
        verdicts = [s.rejected for s in steps if s.rejected is not None]
        scores = xp.stack([score(s.innovation, is_complex) for s in steps])
        log_weights, density = mixture.reweighed(state.log_weights, scores)
        if contradicts and not density > -INF:  # every model that is left rules the reading out
            raise contradicts[0]
        rejected = None
        if len(verdicts) == len(steps):
            rejected = xp.all(xp.stack(verdicts))  # then the reading says nothing of the models
            log_weights = xp.where(rejected, state.log_weights, log_weights)
        news = steps[0].innovation
        if news.size:
            z = checks.reading(self._reading(packet), news.size, xp.type_of(state.x))
            news = _innovation([s.innovation for s in steps], state.weights, z, density)
        return Step(
            self._joined([s.state for s in steps], log_weights), state, news, None, rejected
        )


def _innovation(
    parts: "Sequence[Innovation]", weights: Array, z: Array, density: Array
) -> Innovation:
    """The whole's: the mean and covariance of what the models expect, and their likelihood."""
    residual = ([part.residual for part in parts if part.residual] + [None])[0]
    points = Scatter(xp.stack([part.expected() for part in parts]), weights, residual)
    expected, away = points.origin, points.offsets  # if the residual is short, there is no mean
    if expected is None or away.shape[1] == len(z):
        expected, away = points.about_mean(weights)
    v = z - expected if residual is None else residual(z, expected)

    def D() -> Array:
        return mixture.covariance(weights, away, mixture.flattened([part.D() for part in parts]))

    def weigh() -> tuple[Array, Array, Array]:
        nis, rank = distance(D(), expected, v), xp.max(xp.stack([p.weigh()[1] for p in parts]))
        return nis, rank, nis * NAN

    news = Innovation(z, lambda: expected, D, weigh)
    news.v, news.residual, news.density = lambda: v, residual, lambda: density
    news.trials = parts[0].trials
    return news
