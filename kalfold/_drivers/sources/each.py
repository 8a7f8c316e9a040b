"""Steps, priors or last states, one for each of many series."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

from ..._arrays.desktop.frames import is_table, labels, library
from ..._arrays.errors import KalmanError
from ..._stored.format import Reduced, stored


class Each(Sequence[Any]):
    """One value for each series, made when it is asked for. `keys` are their ids, if any."""

    def __init__(
        self, count: int, item: Callable[[int], object], keys: list[Hashable] | None = None
    ) -> None:
        self._count, self._item, self._keys = count, item, keys

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, place: int | slice) -> Any:
        chosen = range(self._count)[place]
        if isinstance(chosen, int):
            return self._item(chosen)
        keys = self._keys and [self._keys[k] for k in chosen]
        return Each(len(chosen), [self._item(k) for k in chosen].__getitem__, keys)

    def _plain(self) -> list[object] | dict[Hashable, object]:
        return list(self) if self._keys is None else dict(zip(self._keys, self, strict=True))

    def __reduce__(self) -> Reduced:
        return stored("each", {"values": self._plain()})

    def __repr__(self) -> str:
        return f"each({self._plain()!r})" if self._count < 4 else f"<each of {self._count} series>"


def keys_of(*given: object) -> list[Hashable] | None:
    """The ids of the first that has some."""
    return next((one._keys for one in given if isinstance(one, Each) and one._keys), None)


def spread(
    given: object, name: str, count: int, keys: list[Hashable] | None, strict: bool = True
) -> list[Any]:
    """One value for all; or one for each of `count` series, found by their `keys` if any.

    Unless `strict`, values that have none of those keys go by position.
    """
    if not isinstance(given, Each):
        return [given]
    if keys is None or (not strict and set(keys).isdisjoint(given._keys or ())):
        if len(given) != count:
            raise KalmanError(f"{name} is for {len(given)} series, but there are {count}")
        return list(given)
    if given._keys is None:
        raise KalmanError(f"the series have ids, so {name} must be each({{id: {name}, ...}})")
    places = {key: place for place, key in enumerate(given._keys)}
    try:
        return [given._item(places[key]) for key in keys]
    except KeyError as error:
        raise KalmanError(f"{name} has no entry for series {error.args[0]!r}") from None


def each(values: Iterable[object] | Mapping[Any, object]) -> Each:
    """Mark S accumulators or priors as one for each series, in `scan_many` and its like.

    They come in a list; or, for a long table, in a dict or pandas Series from each id.

    >>> import kalfold as kf
    >>> steps = each(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=Z) for Z in (1, 3))
    >>> kf.scan_many(steps, [[4], [4]], (0, 1)).x[:, 0, 0]
    array([2., 1.])
    """
    if isinstance(values, Each):
        return values
    index = labels(values) if library(values) == "pandas" and not is_table(values) else None
    if index is not None and index.is_unique and not hasattr(index, "step"):  # a range only counts
        values = dict(zip(index, values, strict=True))
    keys = list(values) if isinstance(values, Mapping) else None
    held = list(values.values() if isinstance(values, Mapping) else values)
    return Each(len(held), held.__getitem__, keys)
