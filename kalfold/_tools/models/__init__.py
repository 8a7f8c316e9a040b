"""Ready-made linear models, and what can be done with a model alone."""

from ..._arrays import Array
from .box_jenkins import arima
from .cycles import cycle, seasonal
from .model import Model, Remade, combine
from .motion import constant_acceleration, constant_velocity, local_level, local_trend
from .regressors import regression

__all__ = [
    "Model",
    "arima",
    "combine",
    "constant_acceleration",
    "constant_velocity",
    "cycle",
    "local_level",
    "local_trend",
    "regression",
    "seasonal",
]


def _chain(n: int, densities: tuple[Array, ...]) -> Model:
    axes = len(densities[0])
    if len(densities) == 2:
        return local_trend(*densities, axes=axes)
    return (local_level, constant_velocity, constant_acceleration)[n - 1](densities[0], axes=axes)


# Pickles of format 1 name these.
_integrals = Remade(_chain)
_rotations = Remade(lambda period, q, count: seasonal(period, q, harmonics=count, axes=len(q)))
_summed = Remade(lambda models: combine(*models))

IS_PURE = True  # so a trace runs it as it is
