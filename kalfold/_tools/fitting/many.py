"""Parameters of its own for each of many series."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.extras import needed
from ..._arrays.desktop.frames import Frame
from ..._arrays.errors import KalmanError
from ..._arrays.options import checked_count
from ..._drivers.forecasting import Blind
from ..._drivers.results import display, frames
from ..._drivers.results.labels import Labels, Library, levels, library_of, taken
from ..._drivers.results.rows import Rows
from ..._drivers.running.progress import progress_bar
from ..._drivers.sources.each import Each
from ..._drivers.sources.order import warn
from ..._drivers.sources.panels import By, Fields, Intervals, PanelLayout
from ..._drivers.sources.series import Series, read_series
from ..._engine import UntraceableError
from ..._filters.desktop.display import ELIDED, html_table, shown
from ..cluster.partitions import is_frame, lazily, needed_columns, whole_series
from .data import Data, kept
from .fit import require_build, solved
from .lanes import Lanes
from .parameters import Parameters, named
from .precision import Minimum, Precision
from .problem import REFUSALS, Problem
from .result import Fit, parts_of, verdicts
from .short import by_contrasts
from .side_by_side import Totals, side_by_side

if TYPE_CHECKING:
    from ..._arrays.basics import Numbers
    from .parameters import Bound

_LEAST_STATES = 6  # for contrasts, a series at a time: lanes take vectors only for fewer
_TOTALS = "log_likelihood", "aic", "bic", "evaluations"
_MOST_ROWS = 10


@dataclass(frozen=True, repr=False, eq=False)
class Fits(Fit[Each]):
    """What `fit_many` returns: a `Fit` whose fields have the S series on axis 0.

    So `params["q"]`, `log_likelihood` and `converged` are (S,), `message` is a list, and `step` is
    `each(...)`. `ids` name the series of a long table, or are None. `reason` is None, or why the
    series were searched one after another, which is far slower.

    >>> import kalfold as kf
    >>> noise = lambda Z: kf.kalman_linear(Phi=1, Xi=0, A=1, Z=Z)
    >>> found = kf.fit_many(noise, [[1, 3], [0, 10]], kf.diffuse(1), start={"Z": 1})
    >>> found.to_frame()[["Z", "converged"]].round(1)  # doctest: +NORMALIZE_WHITESPACE
               Z  converged
    series
    0        2.0       True
    1       50.0       True
    """

    log_likelihood: Array  # type: ignore[assignment]
    converged: Array  # type: ignore[assignment]
    message: list[str]  # type: ignore[assignment]
    ids: Labels = field(default=None)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def to_frame(self, *, library: Library | None = None) -> Frame:
        """A row for each series: each parameter and its `_error`, the criteria and the verdict.

        `library` is that of the long table, or else pandas.
        """
        values, errors = (self._entries(named, 1) for named in (self.params, self.standard_errors))
        columns = [
            column
            for (name, value), (_, error) in zip(values, errors, strict=True)
            for column in ((name, value), (f"{name}_error", error))
        ]
        names = *_TOTALS[:3], "converged", "message"
        columns += [(name, np.asarray(vars(self)[name])) for name in names]
        ids = self.ids
        if ids is None and (library or "pandas") == "pandas":
            index = needed("pandas", "to_frame").Index
            ids = index(
                self.step._keys or range(len(self.step)), name="series", tupleize_cols=False
            )
        elif ids is None:
            ids = self.step._keys
        table = Rows((len(self.step),), (), ids, None, None)
        return frames.frame(columns, table, library or library_of(self.ids))

    def _steps(self) -> object:
        """A series that could not be run has its readings taken for gaps."""
        is_void = np.isnan(self._entries(self.params, 1)[0][1])
        steps = [
            Blind(step) if void else step for step, void in zip(self.step, is_void, strict=True)
        ]
        return Each(len(steps), steps.__getitem__, self.step._keys)

    def _caption(self) -> str:
        return f"Fits of {len(self.step)} series, of which {self.converged.sum()} converged."

    def _rows(self) -> list[list[str]]:
        """With the header first."""
        ids = self.step._keys or range(len(self.step))
        totals = [(name, vars(self)[name]) for name in _TOTALS[:2]]
        columns = [*self._entries(self.params, 1), *totals]
        title = ", ".join(str(name) for name, _ in levels(self.ids) if name) or "series"
        lines = [[title, *[name for name, _ in columns], "converged"]] + [
            [ELIDED] * (len(columns) + 2)
            if s is None
            else [ids[s], *[f"{values[s]:.6g}" for _, values in columns], self.converged[s]]
            for s in shown(len(ids), _MOST_ROWS)
        ]
        return [list(map(display.printable, line)) for line in lines]

    def __repr__(self) -> str:
        return "\n".join([self._caption(), *display.text(self._rows())])

    def _repr_html_(self) -> str:
        header, *lines = self._rows()
        return html_table(self._caption(), header, lines)


def fit_many(
    build: Callable[..., object],
    packets: object,
    prior: object,
    *,
    start: Mapping[str, Numbers],
    bounds: Mapping[str, Bound] | None = None,
    by: By = None,
    time: Hashable = None,
    columns: Fields = None,
    intervals: Intervals = False,
    threads: int | None = None,
    progress: bool = False,
) -> Fits:
    """`fit` for each of S series, with parameters of its own. They are searched side by side.

    `packets` and the keywords that describe them are those of `scan_many`: an array (S, T, ...), a
    list of series, or a long table with `by`. That may be a Dask data frame, whose partitions are
    fitted where they lie. The other arguments are those of `fit`, and `prior` may be `each(...)`.
    A series that is empty, has no noise or raises an error is not `converged`, and `message` says
    why.

    >>> import kalfold as kf
    >>> noise = lambda Z: kf.kalman_linear(Phi=1, Xi=0, A=1, Z=Z)
    >>> found = fit_many(noise, [[1, 3], [0, 10], [7, 7]], kf.diffuse(1), start={"Z": 1})
    >>> found.params["Z"][:2].round(2), found.converged
    (array([ 2., 50.]), array([ True,  True, False]))

    See also: `fit`, for parameters that the series share.
    """
    require_build(build)
    parameters, layout = Parameters(start, bounds), PanelLayout(by, time, columns, intervals)
    threads = None if threads is None else checked_count(threads, "threads")
    if is_frame(packets) and by is not None:
        return _on_cluster(
            packets, layout, progress, build=build, prior=prior, parameters=parameters
        )
    series = read_series(packets, layout, keep_streams=True)
    if not series.count:
        raise KalmanError("packets must hold at least one series")
    with progress_bar(progress, series.count, "series") as ended:
        found = _fitted(series, build, prior, parameters, threads, ended)
    return replace(found, _data=kept(packets, series, layout)._asdict())


def _fitted(
    series: Series,
    build: Callable[..., object],
    prior: object,
    parameters: Parameters,
    threads: int | None,
    ended: Callable[[int], object],
    must_run: bool = True,
) -> Fits:
    problem, S = Problem(build, prior, parameters, int, False), series.count
    problem.use(series)
    found = Precision(parameters, Minimum.none(np.tile(parameters.first, (S, 1))))
    totals = {name: np.full(S, np.nan) for name in _TOTALS[:3]} | {"evaluations": np.zeros(S, int)}
    left, reason, model = np.ones(S, bool), None, None
    with np.errstate(all="ignore"):
        try:
            model = problem.first.model
            problem.leave_Phi_out_of_the_scale()
            priors = series.spread(problem.prior, "prior")
            sample = _alone(problem, priors, int(series.lengths.argmax()))
            if not by_contrasts(sample, _LEAST_STATES):
                found, totals, left = side_by_side(problem, Lanes(problem, threads), ended)
        except (UntraceableError, *REFUSALS) as error:
            reason = str(error)
        errors = _one_by_one(problem, np.flatnonzero(left), found, totals, ended)
    if must_run and len(errors) == S:  # so the fault lies in the arguments
        raise errors[0]
    fields = verdicts(found, slice(None))
    step, prior = _made(fields["params"], series.names(), build, prior, parameters)
    return Fits(
        **fields,
        **totals,  # type: ignore[arg-type]
        step=step,
        prior=prior,
        reason=reason,
        ids=series.ids,
        _parts=parts_of(model),
    )


def _alone(problem: Problem, priors: list[Any], s: int) -> Problem:
    """That of one series. `priors` has one for all, or one for each."""
    series = problem.series

    def of_series(given: Any) -> Any:
        def call(**params: object) -> object:
            made = given(**params)
            return series.spread(made, "step")[s] if isinstance(made, Each) else made

        return call if callable(given) else given

    build, prior = of_series(problem.build), of_series(priors[s % len(priors)])
    alone = Problem(build, prior, problem.parameters, int, True)
    alone.use(Series([series.one(s)]))
    return alone


def _one_by_one(
    problem: Problem,
    places: Array,
    found: Precision,
    totals: Totals,
    ended: Callable[[int], object],
) -> list[Exception]:
    """Search these series as `fit` does, write their rows, and give the errors raised."""
    priors, errors = problem.series.spread(problem.prior, "prior"), list[Exception]()
    with warnings.catch_warnings(record=True) as caught:
        for s in places.tolist():
            alone = _alone(problem, priors, s)
            try:
                quick = by_contrasts(alone, _LEAST_STATES)
                own, fields = quick or solved(alone, alone.series, problem.parameters.first)
            except REFUSALS as error:
                errors.append(error)
                own, fields = (
                    Precision(
                        problem.parameters, Minimum.none(problem.parameters.first[None] * np.nan)
                    ),
                    {},
                )
                own.doubts = [str(error)]
            found.put(s, own)
            for name in _TOTALS[:3]:
                totals[name][s] = fields.get(name, np.nan)
            totals["evaluations"][s] += alone.evaluations
            ended(1)
    if caught:
        warn(f"{caught[0].message}" + f" (and {len(caught) - 1} more warnings)" * (len(caught) > 1))
    return errors


def _partition(table: Frame, *, layout: PanelLayout, **given: Any) -> dict[str, Any] | None:
    """The fields of its Fits, with no filters, which are quicker made again than sent."""
    if not len(table):
        return None
    found = _fitted(
        series := read_series(table, layout), threads=1, ended=int, must_run=False, **given
    )
    return vars(found) | {
        "step": found.step._keys,
        "prior": None,
        "_data": kept(None, series, layout)._asdict(),
    }


def _on_cluster(table: Frame, layout: PanelLayout, progress: bool, **given: Any) -> Fits:
    table = needed_columns(table, layout)
    tasks = [
        lazily(_partition, part, layout=layout, **given) for part in whole_series(table, layout)
    ]
    parts = [part for part in _computed(tasks, progress) if part]
    if not parts:
        raise KalmanError("packets must hold at least one series")
    ids = parts[0]["ids"].append([part["ids"] for part in parts[1:]])
    order = ids.argsort()

    def joined(pieces: Sequence[Any]) -> Any:
        if isinstance(pieces[0], list):
            whole = list(chain.from_iterable(pieces))
            return [whole[s] for s in order]
        return np.concatenate(pieces)[order]

    names = *_TOTALS, "converged", "message", "covariance", "step"
    fields = {name: joined([part[name] for part in parts]) for name in names}
    for name in "params", "standard_errors", "at_bound":
        fields[name] = {
            key: joined([part[name].get(key, part["params"][key] * np.nan) for part in parts])
            for key in parts[0]["params"]
            if any(key in part[name] for part in parts)
        }
    fields["step"], fields["prior"] = _made(fields["params"], fields["step"], **given)
    if np.isnan(np.hstack([*map(np.ravel, fields["params"].values())])).all():
        raise KalmanError(fields["message"][0].removeprefix("not converged: "))
    reason = next(filter(None, (part["reason"] for part in parts)), None)
    data = Data(table, layout._asdict(), parts[0]["_data"]["regressors"])
    return Fits(
        **fields,
        reason=reason,
        ids=taken(ids, order),
        _data=data._asdict(),
        _parts=parts[0]["_parts"],
    )


def _computed(tasks: list[Any], progress: bool) -> Sequence[Any]:
    """With a bar of the partitions, on a cluster or in this process."""
    compute = needed("dask", "fit_many").compute
    if not progress:
        return tuple(compute(*tasks))
    try:
        client = import_module("distributed").get_client()
    except (ImportError, ValueError):
        with needed("tqdm.dask", "progress=True").TqdmCallback(desc="fit_many"):
            return tuple(compute(*tasks))
    futures = client.compute(tasks)
    with progress_bar(True, len(tasks), "partitions") as ended:
        for _ in import_module("distributed").as_completed(futures):
            ended(1)
    return tuple(client.gather(futures))


def _made(
    params: dict[str, Array],
    ids: list[Hashable] | None,
    build: Callable[..., object],
    prior: object,
    parameters: Parameters,
) -> tuple[Each, object]:
    """Each series' filter and prior, made when asked for; the start's if it could not run."""
    values = np.hstack([entries.reshape(len(entries), -1) for entries in params.values()])
    values = np.where(np.isnan(values), parameters.values(parameters.first), values)

    def own(function: Callable[..., object]) -> Each:
        def made(s: int) -> object:
            given = function(**named(parameters.shapes, values[s]))
            if not isinstance(given, Each):
                return given
            return (
                given[s] if given._keys is None or ids is None else given[given._keys.index(ids[s])]
            )

        return Each(len(values), made, ids)

    return own(build), own(prior) if callable(prior) else prior
