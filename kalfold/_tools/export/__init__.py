"""An accumulator as a file that depends on nothing."""

from .writing import export

__all__ = ["export"]
