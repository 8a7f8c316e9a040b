"""A sensors' model that comes with its z, and may be NaN where that has gaps."""

from .._arrays import NAN, Array, DType, checks, column, xp
from ..core.noise import Measurement, Noise


def with_holes(A: Array, z: Array, noise: Noise, offset: "Array | None" = None) -> Measurement:
    """The reading, where A and offset may be NaN in the rows of gaps. Those rows expect NaN."""
    gaps = xp.isnan(z)
    if offset is not None:
        checks.finite(xp.where(gaps & xp.isnan(offset), 0, offset), "offset")
    if xp.decided(xp.finite(A)) is not True:
        undefined = gaps & xp.isnan(xp.sum(A.T, 0))
        A = checks.finite(xp.where(column(gaps) & xp.isnan(A), 0, A), "A")
        offset = xp.where(undefined, NAN, xp.full(z.shape, 0.0, z) if offset is None else offset)
    return Measurement(A, z, noise, offset)


def filled_noise(value: object, z: Array, dtype: DType) -> Array:
    """Z, with a variance of 1 in each row and column that a gap leaves undefined."""
    cov, gaps = checks.sized(xp.numbers(value, "Z", dtype), "Z", len(z), "z"), xp.isnan(z)
    if cov.ndim == 1:
        return xp.where(gaps & xp.isnan(cov), 1, cov)
    if cov.shape != (len(z), len(z)):
        return cov
    unset = gaps & xp.isnan(xp.sum(cov + cov.T, 0))
    return xp.where(column(unset) | unset, xp.eye(len(z), cov), cov)
