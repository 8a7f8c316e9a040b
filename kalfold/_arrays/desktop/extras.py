"""Import an optional dependency when it is first needed."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from ..errors import KalmanError

_EXTRAS = {"scipy": "fit", "matplotlib": "plot", "dask": "dask", "distributed": "dask"}


class MissingExtraError(KalmanError, ImportError):
    """An optional dependency is not installed."""


def needed(module: str, purpose: str) -> Any:
    """The module, or an error that says what to install for `purpose`."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        install = f"'kalfold[{_EXTRAS[package]}]'" if package in _EXTRAS else package
        raise MissingExtraError(f"{purpose} needs {package}: pip install {install}") from error
