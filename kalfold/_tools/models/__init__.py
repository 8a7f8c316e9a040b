"""Ready-made linear models, and what can be done with a model alone."""

from .motion import (
    Model,
    _integrals,
    _rotations,
    _summed,
    combine,
    constant_acceleration,
    constant_velocity,
    local_level,
    local_trend,
    seasonal,
)

__all__ = [
    "Model",
    "_integrals",
    "_rotations",
    "_summed",
    "combine",
    "constant_acceleration",
    "constant_velocity",
    "local_level",
    "local_trend",
    "seasonal",
]
