"""The record of a run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from numbers import Integral
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Generic, overload

import numpy as np

from ..._arrays import Array
from ..._arrays.desktop.frames import Frame
from ..._arrays.desktop.tree import flatten, unflatten
from ..._arrays.errors import KalmanError
from ..._engine import Engine, UntraceableError
from ..._filters.desktop.display import html_table
from ..._stored.format import Reduced, stored
from ...core.covariance import Estimate
from . import display, frames
from .fields import AXES, Record, diagonal, interval, named_columns
from .labels import Labels, Library, library_of, taken
from .rows import Rows

if TYPE_CHECKING:
    from typing_extensions import Self, TypeVar

    from ..._filters.nonlinear.charts import Chart
    from ...core.state import State
    from ..sources.each import Each

    Last = TypeVar("Last", covariant=True, default=Any)
else:
    from typing import TypeVar

    Last = TypeVar("Last", covariant=True)


class Track(Generic[Last]):
    """What `scan`, `smooth` and `forecast` return: arrays with time first, for T packets.

    | attribute | shape | |
    |---|---|---|
    | `x`, `P` | (T, n), (T, n, n) | the estimate after each packet |
    | `variance`, `sigma` | (T, n) | the diagonal of P, and its root |
    | `predicted_x`, `predicted_P` | (T, n), (T, n, n) | the estimate before each reading |
    | `expected`, `innovations` | (T, b) | the predicted reading, and z less that; NaN at gaps |
    | `D` | (T, b, b) | the innovation's covariance |
    | `nis` | (T,) | the normalised innovation squared, over the readings present |
    | `log_likelihoods` | (T,) | each packet's share of `log_likelihood` |
    | `rejected` | (T,) | whether a gate refused the reading |
    | `weights` | (T, M) | the probability of each model of `interacting` |
    | `ess` | (T,) | the effective size of the cloud of `particle_filter` |

    A driver's `keep` says which are recorded. From `smooth`, `expected` and `D` are the signal
    and its covariance. Packets with fewer sensors than others are padded with NaN. The drivers
    for many series put an axis of series before time; `ids` (S,) then name the series of a long
    table, and `lengths` (S,) say where each one's padding of NaN begins; or they are None.

    `last` is the final filtered state, from which a run can go on. `engine` is "native",
    "python" or "plain", and `reason` says why it is not "native". `index` holds the row labels of
    pandas input; with `lengths`, those of all series in turn. For a step of your own, `states` is
    its state with each array stacked over time.

    `track[t]` is the `Estimate` after packet t; if P was not kept, it is a record of what was.
    `track[a:b]` is a Track, whose `last` is None if the run went on beyond it. Of many series,
    both pick series.

    >>> import kalfold as kf
    >>> track = kf.scan(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2, None, 4], (0, 1))
    >>> track.x[:, 0], track.innovations[:, 0]
    (array([1., 1., 2.]), array([ 2., nan,  3.]))
    """

    engine: Engine
    x: Array
    P: Array
    variance: Array
    weights: Array
    ess: Array
    predicted_x: Array
    predicted_P: Array
    expected: Array
    innovations: Array
    D: Array
    nis: Array
    log_likelihoods: Array
    rejected: Array
    states: Any
    _heading: Any = ()  # the names in its packets, which those of a forecast must match
    _chart: Callable[[], Chart | None] | None = None  # how its states subtract, if it can tell

    def __init__(
        self,
        fields: Mapping[str, Any],
        shape: tuple[int, ...],
        last: Last,
        engine: Engine,
        reason: str | None,
        index: Labels = None,
        ids: Labels = None,
        lengths: Array | None = None,
    ) -> None:
        self._shape, self.last, self.engine, self.reason = shape, last, engine, reason
        self.index, self.ids = index, ids
        self.lengths = None if lengths is None else np.asarray(lengths, int)
        # With lengths they lie flat, series after series, since padding could dwarf them.
        self._arrays: Record = {name: fields[name] for name in AXES if name in fields}
        vars(self).update({k: v for k, v in fields.items() if lengths is None or k == "states"})

    if not TYPE_CHECKING:  # so that a checker refuses any other name

        def __getattr__(self, name):
            kept = vars(self).get("_arrays", {})
            if name in kept:
                return vars(self).setdefault(name, self._padded(kept[name]))
            if name == "variance" and "P" in kept:
                return self._padded(diagonal(kept["P"]).copy())
            if name == "rejected" and "innovations" in kept:
                return self._padded(np.zeros(kept["innovations"].shape[:-1], bool))
            if name in ("sigma", "log_likelihood"):  # a property whose field is missing lands here
                name = "variance" if name == "sigma" else "log_likelihoods"
            if name in AXES or name == "states":
                held = ", ".join(self._fields())
                raise AttributeError(
                    f"this Track holds {held}, but not {name}; see the driver's keep"
                )
            raise AttributeError(f"'Track' object has no attribute {name!r}")

    @property
    def sigma(self) -> Array:
        """The standard deviations, (T, n)."""
        return np.sqrt(self.variance)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of all the readings: a float, or (S,) for many series."""
        if self.lengths is not None and "log_likelihoods" in self._arrays:
            series = np.arange(len(self)).repeat(self.lengths)
            total: Any = np.bincount(series, self._arrays["log_likelihoods"], len(self))
        else:
            total = self.log_likelihoods.sum(len(self._shape) - 1, dtype=float)
        return total if total.ndim else float(total)

    def interval(self, coverage: float = 0.95) -> tuple[Array, Array]:
        """The limits (T, b) below and above `expected` that hold a share `coverage`.

        They are those of the readings for `forecast` and `scan`, and of the signal for `smooth`.
        For counts they are whole numbers, from 0 up.

        >>> import kalfold as kf
        >>> ahead = kf.forecast(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), 1, (10, 3))
        >>> [limit.round(2) for limit in ahead.interval()]
        [array([[6.08]]), array([[13.92]])]
        """
        return interval(self.expected, diagonal(self.D), coverage, getattr(self, "trials", None))

    def to_frame(
        self,
        names: Sequence[str] | None = None,
        *,
        sensors: Sequence[str] | None = None,
        index: Labels = None,
        coverage: float | None = None,
        library: Library | None = None,
    ) -> Frame:
        """A data frame of what was kept, with a row for each step of each series.

        `names` are those of the n components, by default x0, x1, ...; each comes with its standard
        deviation. `sensors` are those of the b readings, by default z0, z1, .... `coverage` adds
        the limits of an interval to both. `index` labels the steps, by default as the input did.
        `library` is that of the labels given as input, or else pandas. In polars and pyarrow
        the labels are the first columns.

        >>> import kalfold as kf
        >>> track = kf.smooth(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2, 4, 6], (0, 1))
        >>> track.to_frame(["level"], index=[1871, 1872, 1873])
              level  level_sigma
        1871    3.0          0.5
        1872    3.0          0.5
        1873    3.0          0.5
        """
        rows = self._rows()
        if index is not None:
            steps = rows.outer[-1]
            count = len(index) if isinstance(index, Sized) and not isinstance(index, str) else None
            if count != steps:
                came = f"is {index!r}" if count is None else f"has {count}"
                raise KalmanError(f"index must have a label for each of {steps} steps, but {came}")
            rows = rows._replace(index=index)
        columns = named_columns(self._arrays, names, sensors, coverage)
        return frames.frame(
            columns, rows, library or library_of(self.index if self.ids is None else self.ids)
        )

    def _under(self, heading: object, chart: Callable[[], Chart | None] | None = None) -> Self:
        self._heading, self._chart = heading, chart or self._chart
        return self

    def _fields(self) -> dict[str, Any]:
        return self._arrays | ({"states": self.states} if "states" in vars(self) else {})

    def _rows(self) -> Rows:
        outer = self._shape if self.lengths is None else (int(self.lengths.sum()),)
        leading = (array.shape[: array.ndim - AXES[name]] for name, array in self._arrays.items())
        inner = max(leading, key=len, default=())[len(outer) :]
        return Rows(outer, inner, self.index, self.ids, self.lengths)

    def __len__(self) -> int:
        return self._shape[0]

    @overload
    def __getitem__(self, place: slice) -> Track[Last | None]: ...
    @overload
    def __getitem__(self: Track[State | None], place: int) -> Estimate: ...
    @overload
    def __getitem__(self, place: int) -> Any: ...
    def __getitem__(self, place: int | slice) -> Any:
        if not isinstance(place, Integral | slice):
            raise TypeError(
                f"a Track takes a position or a slice, not {place!r}; its arrays are attributes, "
                "as in track.x, and to_frame() has labels"
            )
        if not isinstance(place, slice) and not -len(self) <= place < len(self):
            raise IndexError(f"there is no place {place} in a Track of length {len(self)}")
        chosen = range(len(self))[place]
        if len(self._shape) == 2:
            return self._series(place)._under(self._heading, self._chart)
        fields: dict[str, Any] = {name: array[place] for name, array in self._arrays.items()}
        if "states" in vars(self):
            fields["states"] = self._states(place)
        if isinstance(chosen, int):
            return _one_step(fields)
        last: object = self.last if chosen and chosen[-1] == len(self) - 1 else None
        if "states" in fields and chosen:
            last = self._states(chosen[-1])
        index = None if self.index is None else self.index[place]
        return Track(fields, (len(chosen),), last, self.engine, self.reason, index)._under(
            self._heading, self._chart
        )

    def _series(self, place: int | slice) -> Track:
        """One series, or some of them."""
        chosen, index, lengths = np.arange(len(self))[place], self.index, None
        rows: int | slice | Array = place
        if self.lengths is not None:
            lengths = np.ravel(self.lengths[place])
            shifts = self.lengths.cumsum()[place] - lengths.cumsum()
            rows = np.arange(lengths.sum()) + np.repeat(shifts, lengths)
            index = None if index is None else taken(index, rows)
        fields = {
            name: field[place if name == "states" else rows]
            for name, field in self._fields().items()
        }
        steps = self._shape[1] if lengths is None else int(lengths.max(initial=0))
        run = vars(self)["last"][place], self.engine, self.reason, index
        if not isinstance(place, slice):
            return Track(fields, (steps,), *run)
        ids = None if self.ids is None else taken(self.ids, chosen)
        return Track(fields, (len(chosen), steps), *run, ids, lengths)

    def _padded(self, array: Array) -> Array:
        if self.lengths is None:
            return array
        blank = np.nan if array.dtype.kind in "fc" else 0
        padded = np.full(self._shape + array.shape[1:], blank, array.dtype)
        padded[np.arange(self._shape[1]) < self.lengths[:, None]] = array
        return padded

    def _states(self, place: int | slice) -> object:
        """Some steps of `states`, which is one state with its arrays stacked, or a list of them."""
        if type(self.states) is list and type(self.last) is not list:
            return self.states[place]
        try:
            spec, arrays = flatten(self.states)
            stacked = [(len(self), *np.shape(leaf)) for leaf in flatten(self.last)[1]]
        except UntraceableError:
            return self.states[place]
        if type(self.states) is list and (not arrays or stacked != list(map(np.shape, arrays))):
            return self.states[place]
        return unflatten(spec, [array[place].copy() for array in arrays])

    def __iter__(self) -> Iterator[Any]:
        return (self[place] for place in range(len(self)))

    def __reduce__(self) -> Reduced:
        rest = ("last", "engine", "reason", "index", "ids", "lengths")
        arguments = {name: vars(self)[name] for name in rest}
        made = stored("Track", {"fields": self._fields(), "shape": self._shape, **arguments})
        return (*made, {"_heading": self._heading}) if self._heading else made

    def _caption(self) -> str:
        *series, steps = self._shape
        size = "".join(f"{count} series of " for count in series)
        size += "up to " * (self.lengths is not None and len(set(self.lengths)) > 1)
        held = ", ".join(self._fields())
        return (
            f"Track of {size}{steps} step{'s' * (steps != 1)}, engine {self.engine}; holds {held}"
        )

    def __repr__(self) -> str:
        lines = display.text(display.cells(self._arrays, self._rows()))
        return "\n".join([self._caption(), *lines])

    def _repr_html_(self) -> str:
        header, *lines = display.cells(self._arrays, self._rows()) or [[]]
        return html_table(self._caption(), header, lines)


if TYPE_CHECKING:

    class Tracks(Track[Each]):
        """The Track of many series, as a type checker sees it."""

        @property
        def log_likelihood(self) -> Array: ...  # type: ignore[override]
        @overload
        def __getitem__(self, place: slice) -> Self: ...
        @overload
        def __getitem__(self, place: int) -> Track: ...
        def __getitem__(self, place: int | slice) -> Track: ...

else:
    Tracks = Track


def holding(track: object, user: str, *names: str) -> Track:
    """The argument of a tool that takes a Track with these fields."""
    if not isinstance(track, Track):
        raise KalmanError(f"{user} takes a Track, but got a {type(track).__name__}")
    held = {*track._arrays, *["variance"] * ("P" in track._arrays)}
    if missing := [name for name in names if name not in held]:
        driver = "scan" if "innovations" in missing else "a driver"
        raise KalmanError(
            f"{user} needs {' and '.join(missing)}, but this Track holds "
            f"{', '.join(track._fields())}: make it with {driver}, and name them in its keep"
        )
    return track


def _one_step(fields: dict[str, Any]) -> object:
    if "x" in fields and "P" in fields:
        return Estimate(fields["x"].copy(), fields["P"].copy())
    if "states" in fields:
        return fields["states"]
    return SimpleNamespace(**{name: value.copy() for name, value in fields.items()})
