"""The rows of a data frame or series from pandas, polars, Arrow or xarray."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from ..errors import KalmanError


def frame_rows(frame: Any, name: str) -> Any:
    """An array with the frame's rows on axis 0. Dates and text stay what they are."""
    kind = type(frame).__name__
    if hasattr(frame, "__dask_graph__") and frame.__dask_graph__() is not None:
        raise KalmanError(
            f"{name} is a Dask {kind}: call its compute(), or use fold_partitions or "
            "scan_partitions"
        )
    if hasattr(type(frame), "collect_schema") and hasattr(type(frame), "collect"):
        raise KalmanError(f"{name} is a {kind}: call its collect() first")
    if hasattr(type(frame), "units") or hasattr(type(frame), "unit"):
        return frame  # numpy would strip the unit; a filter refuses it, and a user's step keeps it
    # polars would turn a date or a category beside a number into a number.
    if hasattr(type(frame), "iter_rows") and not all(map(_is_number, frame.dtypes)):
        return np.array(frame.rows(), object)
    return frame.to_numpy() if hasattr(frame, "to_numpy") else np.asarray(frame)


def require_aligned(purpose: str, indexes: list[Any]) -> None:
    """Rows are paired by position, so pandas objects must agree on their labels."""
    if not all(a.equals(b) for a, b in pairwise(indexes)):
        raise KalmanError(
            f"{purpose} pairs rows by position, but its pandas inputs have different indexes: "
            "align them, or pass .to_numpy()"
        )


def _is_number(dtype: Any) -> bool:
    return bool(dtype.is_numeric()) or str(dtype).startswith(("Boolean", "Null", "Array"))
