"""What a model is, how several add up, and what one knows before any reading."""

from __future__ import annotations

import copyreg
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING, Protocol, TypedDict

import numpy as np

from ..._arrays import Array, adjoint, checks, xp
from ..._arrays.desktop.frames import library
from ..._arrays.desktop.names import by_name, places, remember
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_function
from ..._drivers.results import Track
from ..._filters.built import Built
from ...core.covariance import Estimate
from ...core.diffuse.augmented import Diffuse
from ...core.factored import Factored
from ...core.noise import Noise
from ...core.roots import root_of
from .components import Parts, components
from .discretize import covariance_matrix, time_step
from .stationary import long_run

if TYPE_CHECKING:
    from ..._arrays.basics import Numbers
    from ..._stored.format import Reduced
    from ...core.state import State

# Each of a model's matrices then takes 200 MB, and a step of its filter takes seconds.
MOST_STATES = 5000
# While it holds a list, each model that is called joins it. So `fit` learns what `build` used.
called: ContextVar[list[Model] | None] = ContextVar("called", default=None)


class Matrices(TypedDict):
    Phi: Array
    Xi: Array
    A: Array


class Labelled(Protocol):
    """A dict, or a row of a data frame."""

    def keys(self) -> Iterable[object]: ...
    def __getitem__(self, key: str, /) -> float: ...


class Model(Built):
    """How n named states move and are read. `model(dt)` gives the arguments of `kalman_linear`.

    They are `Phi` (n, n), `Xi` (n, n) and `A` (b, n), so only the sensor's Z is left to give.
    `len(model)` is n. A model with a `regression` in it is called as `model(dt, regressors=row)`.
    For a model of your own, `matrices(dt)` returns those three in a dict.

    >>> import kalfold as kf
    >>> fading = Model(["heat"], lambda dt: {**kf.discretize(-0.5, 1, dt), "A": 1})
    >>> fading(2)["Phi"].round(4)
    array([[0.3679]])
    >>> step = kf.varying(lambda dt: kf.kalman_linear(**fading(dt), Z=1))

    See also: `combine`, `discretize`.
    """

    sensors: tuple[str, ...] = ()  # the names of its readings, which are those of its axes

    def __init__(
        self, names: Sequence[str], matrices: Callable[[Array], Mapping[str, object]]
    ) -> None:
        self.names = labels(names, "names")
        self.matrices = checked_function(matrices, "matrices")
        if type(self) is Model:  # a user's subclass stays free to set attributes
            self._recipe = ("Model", {"names": self.names, "matrices": matrices})

    def __call__(self, dt: Numbers, *, regressors: Numbers | Labelled | None = None) -> Matrices:
        dtype = xp.working_type((dt,), 0)
        at = self._at(time_step(dt), _rows(regressors, self._regressors()))
        Phi, Xi, A = (xp.cast(M, dtype) for M in (at["Phi"], at["Xi"], at["A"]))
        remember(A, self.sensors, self.names)
        _note_call(self)
        return {"Phi": Phi, "Xi": Xi, "A": A}

    def prior(self) -> State:
        """The long-run distribution of the states that have one, and diffuse for the others.

        >>> import kalfold as kf
        >>> kf.combine(kf.local_level(1), kf.arima(3, ar=[0.5])).prior().variance
        array([inf,  4.])
        """
        P, stationary = self._long_run()
        x = np.zeros(len(self), P.cov.dtype)
        if P.root is None:
            return partly_diffuse(x, P.cov, ~stationary)
        return (
            Factored(x, P.root)
            if stationary.all()
            else Diffuse(x, P.root, np.diag(1.0 - stationary))
        )

    def components(self, track: Track) -> dict[str, Track]:
        """Each part of the model by name, as a Track with `x` (T, 1) and `P` (T, 1, 1).

        `track` has all the model's states, and is usually from `smooth`. A season is the sum of
        its harmonics. A level, a slope or a regressor's coefficient is that state.

        >>> import kalfold as kf
        >>> model = kf.combine(kf.local_level(0), kf.seasonal(2))
        >>> smoothed = kf.smooth(kf.kalman_linear(**model(1), Z=1), [9, 11, 9], model.prior())
        >>> {name: part.x[:, 0].round(9) for name, part in model.components(smoothed).items()}
        {'level': array([10., 10., 10.]), 'season': array([-1.,  1., -1.])}

        See also: `plot_components`.
        """
        return components(track, self._components(), len(self))

    def _components(self) -> Parts:
        return {name: [place] for place, name in enumerate(self.names)}

    def _coefficients(self) -> list[bool]:
        """Whether each state is a regressor's coefficient."""
        return [bool(self._regressors())] * len(self)

    def _at(self, dt: Array, regressors: Array) -> Matrices:
        """The matrices for a checked dt, and a checked row of regressors for each reading."""
        given, n = self.matrices(dt), len(self)
        if not isinstance(given, dict) or set(given) != {"Phi", "Xi", "A"}:
            raise KalmanError(f"matrices must return a dict of Phi, Xi and A, but gave {given!r}")
        because = f"the model names {n} state{'s' * (n > 1)}"
        Phi, A = (checks.matrix(given[name], name) for name in ("Phi", "A"))
        Xi = xp.numbers(given["Xi"], "Xi")
        return {
            "Phi": checks.shaped(Phi, "Phi", (n, n), because),
            "Xi": Xi if Xi.shape == (n, n) else covariance_matrix(Xi, "Xi", n, "x"),
            "A": checks.shaped(A, "A", (len(A), n), because),
        }

    def _regressors(self) -> tuple[str, ...]:
        return ()

    def _long_run(self, drifting: int = 0) -> tuple[Noise, Array]:
        """The stationary P, and which states it is for. The first few are known to be drifting."""
        unit = self(1.0)
        return long_run(unit["Phi"], unit["Xi"], drifting)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"<Model of {', '.join(self.names)}>"

    def __reduce__(self) -> Reduced:
        if self._recipe[0]:
            return super().__reduce__()[:2]  # the recipe alone, which names the sensors again
        return copyreg.__newobj__, (type(self),), vars(self)  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[str, object]) -> None:
        """Format 1 stored every model as its attributes."""
        vars(self).update(state)
        old = self.matrices
        if isinstance(old, partial) and isinstance(old.func, Remade):
            old = old.func.make(*old.args)
        Model.__init__(self, self.names, old)


class Remade:
    """A function that format 1 named, whose arguments before dt `make` turns into a model."""

    def __init__(self, make: Callable[..., Model]) -> None:
        self.make = make

    def __call__(self, *arguments: Array) -> Matrices:
        return self.make(*arguments[:-1])(arguments[-1])


class ReadyMade(Model):
    """One of kalfold's own. It gives `_at`, and its states drift unless it says otherwise."""

    matrices = Model.__call__

    def _long_run(self, drifting: int = 0) -> tuple[Noise, Array]:
        return Noise(np.zeros((len(self), len(self)))), np.zeros(len(self), bool)


def combine(*models: Model) -> Model:
    """The model whose reading is the sum of these models' readings, with all their states.

    A name that has been used already gets a number.

    >>> import kalfold as kf
    >>> combine(kf.local_trend(1, 0.1), kf.seasonal(7), kf.seasonal(365.25))
    <Model of level, slope, season1, season1_ahead, season1_2, season1_ahead_2>
    """
    if not models or not all(isinstance(model, Model) for model in models):
        raise KalmanError(f"combine takes one Model or more, as in combine(a, b), not {models!r}")
    return Sum(models)


class Sum(ReadyMade):
    def __init__(self, models: tuple[Model, ...]) -> None:
        require_size(sum(map(len, models)), "combine")
        self.names = distinct(name for model in models for name in model.names)
        self.models = models
        self.sensors = next((model.sensors for model in models if model.sensors), ())
        self._recipe = ("combine", {"*": models})

    def _at(self, dt: Array, regressors: Array) -> Matrices:
        parts, start = [], 0
        for model in self.models:
            stop = start + len(model._regressors())
            own = regressors[:, start:stop] if stop > start else _NONE
            parts.append(model._at(dt, own) if isinstance(model, ReadyMade) else model(dt))
            if rows := places(model.sensors, self.sensors, "each combined model"):
                parts[-1]["A"] = parts[-1]["A"][
                    rows + sorted({*range(len(model.sensors))} - {*rows})
                ]
            start = stop
        readings = [len(part["A"]) for part in parts]
        if len(set(readings)) > 1:
            raise KalmanError(
                f"combined models must have as many readings each, but have {readings}"
            )
        return {
            "Phi": block_diagonal([part["Phi"] for part in parts]),
            "Xi": block_diagonal([part["Xi"] for part in parts]),
            "A": np.concatenate([part["A"] for part in parts], 1),
        }

    def _components(self) -> Parts:
        starts = accumulate(map(len, self.models), initial=0)
        parts = [
            (name, [start + place for place in places])
            for model, start in zip(self.models, starts)
            for name, places in model._components().items()
        ]
        return dict(zip(distinct(name for name, _ in parts), (places for _, places in parts)))

    def _coefficients(self) -> list[bool]:
        return [flag for model in self.models for flag in model._coefficients()]

    def _regressors(self) -> tuple[str, ...]:
        return tuple(name for model in self.models for name in model._regressors())

    def _long_run(self, drifting: int = 0) -> tuple[Noise, Array]:
        spreads, stationary = zip(*[model._long_run() for model in self.models], strict=True)
        P = Noise(block_diagonal([part.cov for part in spreads]))
        if any(part.root is not None for part in spreads):
            P.root = block_diagonal([root_of(p.cov) if p.root is None else p.root for p in spreads])
        return P, np.concatenate(stationary)


_NONE = np.zeros((1, 0))


def _rows(given: Numbers | Labelled | None, names: tuple[str, ...]) -> Array:
    """The regressors as a matrix. A NaN passes, since it is no fault where z has a gap."""
    if given is None and not names:
        return _NONE
    if not names:
        raise KalmanError("regressors were given, but this model has no regression in it")
    wanted = f"regressors must be a row of {len(names)} numbers, for {', '.join(names)}"
    if given is None:
        raise KalmanError(f"{wanted}: call model(dt, regressors=row), as varying can")
    given = by_name(given, names, "regressors", strict=True)
    if isinstance(given, Mapping) and not library(given):
        raise KalmanError(f"{wanted}, but has no {', '.join(names)}")
    rows = checks.matrix(given, "regressors", float)
    if rows.shape[1] != len(names):
        raise KalmanError(f"{wanted}, but has {rows.shape[1]}")
    return rows


def distinct(given: Iterable[str]) -> tuple[str, ...]:
    """The names, with a number for each that has been used already."""
    names: dict[str, None] = {}
    uses: Counter[str] = Counter()
    for name in given:
        label = name
        while label in names:
            uses[name] += 1
            label = f"{name}_{uses[name] + 1}"
        names[label] = None
    return tuple(names)


def labels(names: object, argument: str) -> tuple[str, ...]:
    found = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else ()
    if not found or not all(isinstance(s, str) for s in found) or len(set(found)) < len(found):
        raise KalmanError(f"{argument} must be a list of different strings, but is {names!r}")
    return tuple(map(str, found))


def require_size(states: int, cause: str, instead: str = "") -> None:
    if states > MOST_STATES:
        instead = instead or "for more, see kalman_variational, or scan_many for separate series"
        raise KalmanError(
            f"{cause} would make {states} states, but a model has at most {MOST_STATES}: {instead}"
        )


def block_diagonal(blocks: Sequence[Array]) -> Array:
    rows, before, after = [], 0, sum(block.shape[1] for block in blocks)
    for block in blocks:
        height, width = block.shape
        after -= width
        pieces = np.zeros((height, before)), block, np.zeros((height, after))
        rows.append(np.concatenate([piece for piece in pieces if piece.size], 1))
        before += width
    return np.concatenate(rows)


def partly_diffuse(x: Array, P: Array, unknown: Array) -> State:
    """The state that knows nothing of the components in the mask `unknown`, where P is 0."""
    if not unknown.any():
        return Estimate(x, P)
    if isinstance(P, np.ndarray):  # and not traced
        with suppress(np.linalg.LinAlgError):
            root = adjoint(np.linalg.cholesky(P + np.diag(unknown))) * ~unknown
            return Diffuse(x, root, np.diag(unknown * 1.0))
    return Diffuse(x, root_of(P), np.diag(unknown * 1.0))


def _note_call(model: Model) -> None:
    """Apart from `__call__`, which a user's subclass has traced as its own code."""
    if (models := called.get()) is not None:
        models.append(model)
