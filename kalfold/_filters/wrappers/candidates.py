"""A z that holds several readings, of which some may be false."""

from ..._arrays import Array, column, xp
from ..._arrays.errors import KalmanError


def candidates(z: Array, b: int) -> Array:
    """The rows (M, b) of z. If b is 1, a flat vector is M candidates; else it is one."""
    shape = xp.shape(z)
    if shape == (0,) or (b > 1 and shape == (1,) and xp.usually(xp.isnan(z[0]), "z is no gap")):
        return xp.full((0, b), 0.0, z)
    if shape[1:] != (b,) and shape != (b,) and (b > 1 or shape[1:]):
        raise KalmanError(
            "z has shape %r, but must be (M, %d), a row for each candidate" % (shape, b)
        )
    rows = xp.reshape(z, (len(z) if b == 1 or shape[1:] else 1, b))
    gaps = xp.isnan(rows)  # clutter's density is for all of the entries
    is_whole = xp.all(gaps == column(gaps[:, 0]))
    xp.require(is_whole, KalmanError, "each candidate must be whole, or else all NaN")
    return rows
