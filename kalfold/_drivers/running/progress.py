"""The optional progress bar."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..._arrays.desktop.extras import needed


@contextmanager
def progress_bar(wanted: bool, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """A function to call with each further count that is done. It does nothing unless `wanted`."""
    if not wanted:
        yield int
        return
    with needed("tqdm.auto", "progress=True").tqdm(total=total, unit=f" {unit}") as bar:
        yield bar.update
