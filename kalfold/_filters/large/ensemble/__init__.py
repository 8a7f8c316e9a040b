"""The ensemble filter, for a large state whose model has no derivatives."""

from .filter import Ensemble, kalman_ensemble

__all__ = ["Ensemble", "kalman_ensemble"]
