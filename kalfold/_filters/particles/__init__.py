"""The particle filter, for a state that no Gaussian describes."""

from .filter import particle_filter
from .state import Particles

__all__ = ["Particles", "particle_filter"]
