"""The variational filter, for a large state whose model has an adjoint."""

from .filter import kalman_variational
from .state import Variational

__all__ = ["Variational", "kalman_variational"]
