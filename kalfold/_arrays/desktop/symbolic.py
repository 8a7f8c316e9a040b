"""How a compiler's arrays plug in, so that this layer need not know the compiler."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ..basics import Array

# What a sweep carries on, and what it emits.
Swept = tuple[Sequence[Array], Sequence[Array]]
Names = tuple[str, ...]
Header = Callable[[], Names]  # it gives the names on an array's last axis


class Symbolic:
    """An array whose entries are not yet known. It answers to numpy's functions, and to these."""

    dtype: np.dtype
    weak: bool  # whether it stands for a Python number, which has no say in precision
    shape: tuple[int, ...]
    _header: Header | None = None  # None if the trace has lost sight of any names
    _sensors: Header | None = None  # the names of its rows, if it may be a model's A

    @abstractmethod
    def _named(self, header: Header) -> Array:
        """Give it names, and return it."""

    @abstractmethod
    def _require_plain(self, harmless: Callable[[Names], bool]) -> None:
        """Leave the step to plain Python, unless all names that it may have had are harmless."""

    @abstractmethod
    def _required(self, message: str) -> None:
        """Record that this condition must hold."""

    @abstractmethod
    def _hermitian(self) -> Array:
        """Record `xp.hermitian`."""

    @abstractmethod
    def _sweep(
        self,
        body: Callable[..., Swept],
        carried: Sequence[Array],
        rows: Sequence[Array],
        reverse: bool,
    ) -> Swept:
        """Record `xp.sweep`."""

    @abstractmethod
    def _each_row(self, function: Callable[[Array], Array]) -> Array | None:
        """Record `xp.looped`."""

    @abstractmethod
    def _lifted(self, content: object) -> Array:
        """Nested lists, which hold this among other numbers, as one array."""


def symbol_in(value: object) -> Symbolic | None:
    """The first symbolic array in nested lists, or in an array of objects."""
    if isinstance(value, np.ndarray):
        value = list(value.flat) if value.dtype == object else None
    if isinstance(value, (list, tuple)):
        for item in value:
            if type(item) is not float and (found := symbol_in(item)) is not None:
                return found
    return value if isinstance(value, Symbolic) else None
