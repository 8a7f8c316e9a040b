"""A z that holds several readings, of which some may be false."""

from ..._arrays import DESKTOP, Array, xp
from ..._arrays.errors import KalmanError

if DESKTOP:
    from ..desktop.calling import require_few_rows


def candidates(z: Array, b: int) -> "list[Array]":
    """The rows (b,) of z. If b is 1, a flat vector is M candidates; else it is one."""
    shape = xp.shape(z)
    if shape == (0,) or (b > 1 and shape == (1,) and xp.usually(xp.isnan(z[0]), "z is no gap")):
        return []
    if shape[1:] != (b,) and shape != (b,) and (b > 1 or shape[1:]):
        raise KalmanError(
            "z has shape %r, but must be (M, %d), a row for each candidate" % (shape, b)
        )
    rows = list(xp.reshape(z, (len(z) if b == 1 or shape[1:] else 1, b)))
    if DESKTOP:
        require_few_rows(len(rows))
    for gaps in map(xp.isnan, rows):  # clutter's density is for all of the entries
        is_whole = xp.all(gaps) | xp.logical_not(xp.any(gaps))
        xp.require(is_whole, KalmanError, "each candidate must be whole, or else all NaN")
    return rows
