"""Whatever Dask holds, as a list of lazy partitions that are each an ordinary driver's packets."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import accumulate, combinations, pairwise, repeat
from typing import Any, TypeAlias
from uuid import uuid4

import numpy as np

from ..._arrays.desktop.extras import needed
from ..._arrays.desktop.frames import Frame
from ..._arrays.errors import KalmanError
from ..._drivers.sources import Columns, constant_value, is_constant
from ..._drivers.sources.columns import leaves
from ..._drivers.sources.headers import heading, like
from ..._drivers.sources.panels import PanelLayout, names_in

Delayed: TypeAlias = Any  # Dask is an extra
_PLACE = "kalfold's place of the row"


def lazily(function: Callable[..., object], *arguments: object, **fixed: object) -> Delayed:
    """A task. Dask looks into its `arguments`, and leaves the `fixed` ones as they are."""
    delayed = needed("dask", "work on partitions").delayed
    label = "kalfold-" + function.__name__.strip("_")
    return delayed(partial(function, **fixed), pure=False)(
        *arguments, dask_key_name=f"{label}-{uuid4().hex}"
    )


def _is_partitioned(value: object) -> bool:
    # A Delayed has every attribute, so the question goes to the type.
    return hasattr(type(value), "to_delayed")


def _is_array(value: object) -> bool:
    return _is_partitioned(value) and hasattr(value, "rechunk")


def _outline(packets: object) -> object:
    """What `_rebuilt` needs: a list for columns, a 1-tuple for a constant, None for a leaf."""
    if isinstance(packets, Columns):
        return [_outline(field) for field in packets.fields]
    return (constant_value(packets),) if is_constant(packets) else None


def _rebuilt(*pieces: object, outline: object) -> object:
    supply = iter(pieces)

    def build(part: Any) -> object:
        if isinstance(part, list):
            return Columns(tuple(map(build, part)))
        if part is None:
            return next(supply)
        return None if part[0] is None else repeat(part[0])

    return build(outline)


def _known_sizes(field: Frame) -> tuple[int, ...] | None:
    return field.chunks[0] if _is_array(field) and not np.isnan(field.shape[0]) else None


def _held(value: object) -> Delayed:
    return needed("dask", "work on partitions").delayed(value, traverse=False)


def _pieces(field: Frame, sizes: tuple[int, ...] | None, alone: bool) -> list[Delayed]:
    """A field cut along axis 0 only, and into `sizes` if its rows can be counted."""
    if not _is_partitioned(field):
        if sizes is None or not hasattr(field, "__getitem__"):
            raise KalmanError(
                f"a column is a {type(field).__name__}, which cannot be cut to match the others: "
                "make every column a Dask collection"
            )
        _require_rows(len(field), sizes)
        rows: Frame = getattr(field, "iloc", field)
        return [_held(rows[a:b]) for a, b in pairwise(accumulate(sizes, initial=0))]
    if _is_array(field):
        chunks: dict[int, object] = dict.fromkeys(range(1, field.ndim), -1)
        if sizes and _known_sizes(field):
            _require_rows(field.shape[0], sizes)
            chunks[0] = sizes
        field = field.rechunk(chunks) if chunks else field
    # Optimised apart, columns of one table would each read it, and each shuffle it their own way.
    pieces = field.to_delayed(optimize_graph=alone)
    return list(pieces.ravel() if isinstance(pieces, np.ndarray) else pieces)


def _require_rows(count: int, sizes: tuple[int, ...]) -> None:
    if count != sum(sizes):
        raise KalmanError(f"columns must be of one length, but have lengths {[sum(sizes), count]}")


def split(packets: object) -> tuple[list[Delayed], tuple[int, ...] | None]:
    """The partitions, each a Delayed, and their lengths if those are known without running them."""
    if isinstance(packets, list | tuple) and packets:
        if any(_is_partitioned(leaf) for part in packets for leaf in leaves(part)):
            raise KalmanError(
                "partitions is a list of Dask collections; to lay them side by side, as A and z, "
                "pass columns(A, z)"
            )
        parts = list(map(_held, packets))
        first = lazily(heading, parts[0])
        return [parts[0], *[lazily(like, part, first) for part in parts[1:]]], None
    fields = leaves(packets)
    if not any(map(_is_partitioned, fields)):
        raise KalmanError(
            "partitions must be a Dask array, data frame or bag, columns(...) of them, or a list "
            f"of one or more delayed partitions or futures, but is a {type(packets).__name__}"
        )
    sizes = next(filter(None, map(_known_sizes, fields)), None)
    pieces = [_pieces(field, sizes, len(fields) == 1) for field in fields]
    counts = [len(field) for field in pieces]
    if len(set(counts)) > 1:
        raise KalmanError(f"columns must be partitioned alike, but have {counts} partitions")
    _require_one_shuffle(pieces)
    outline = _outline(packets)
    return [lazily(_rebuilt, *row, outline=outline) for row in zip(*pieces, strict=True)], sizes


def _require_one_shuffle(fields: list[list[Delayed]]) -> None:
    """Dask's shuffle through the disk leaves rows in the order in which its threads wrote them.

    An array or bag that is taken from a frame gets a shuffle of its own, of just its columns.
    """
    graphs = [pieces[0].__dask_graph__() for pieces in fields if pieces and len(fields) > 1]
    names = [{key[0] for key in graph if isinstance(key, tuple)} for graph in graphs]
    shuffles = [{name for name in some if "diskshuffle-" in str(name)} for some in names]
    if any(first - second and second - first for first, second in combinations(shuffles, 2)):
        raise KalmanError(
            "the columns come from separate shuffles of a Dask frame, so their rows may be in "
            "different orders. Take them all from one array, as in rows = frame.values and "
            "columns(rows[:, :-1], rows[:, -1]), or persist() the frame first"
        )


def is_frame(value: object) -> bool:
    return _is_partitioned(value) and hasattr(type(value), "loc")


def needed_columns(table: Frame, layout: PanelLayout) -> Frame:
    """A long table with its keys among its columns, and only those that will be read."""
    if not is_frame(table) or table.ndim != 2:
        raise KalmanError(
            f"with by, partitions must be a Dask data frame, not a {type(table).__name__}"
        )
    keys = layout.key_names
    if (
        table.index.name is not None
        and table.index.name in keys
        and table.index.name not in table.columns
    ):
        table = table.reset_index()
    return table[list(dict.fromkeys(keys + names_in(layout.fields(table.columns))))]


def whole_series(table: Frame, layout: PanelLayout) -> list[Delayed]:
    """Partitions of a long table that each hold all rows of their series, in the table's order."""
    meta = table._meta.assign(**{_PLACE: 0})
    numbered = table.map_partitions(_numbered, meta=meta)
    return [lazily(_restored, part) for part in numbered.shuffle(layout.id_names).to_delayed()]


def first_row(table: Frame) -> Frame:
    """Of the first partition that has one."""
    for part in table.partitions:
        if len(row := part.map_partitions(lambda rows: rows.iloc[:1]).compute()):
            break
    return row


def _numbered(rows: Frame, partition_info: dict[str, int] | None = None) -> Frame:
    """A shuffle does not keep the order, which matters where times are equal."""
    first = partition_info["number"] << 40 if partition_info else 0
    return rows.assign(**{_PLACE: first + np.arange(len(rows), dtype=np.int64)})


def _restored(rows: Frame) -> Frame:
    return rows.sort_values(_PLACE).drop(columns=_PLACE)
