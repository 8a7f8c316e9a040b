"""How a compiler's arrays plug in, so that this layer need not know the compiler."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ..basics import Array

# What a sweep carries on, and what it emits.
Swept = tuple[Sequence[Array], Sequence[Array]]


class Symbolic:
    """An array whose entries are not yet known. It answers to numpy's functions, and to these."""

    dtype: np.dtype
    weak: bool  # whether it stands for a Python number, which has no say in precision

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
