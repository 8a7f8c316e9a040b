"""The prior that knows nothing."""

from ..._arrays import DType, xp
from ..._arrays.errors import KalmanError
from ...core.diffuse.augmented import Diffuse
from . import require_dense


def diffuse(n: int, *, dtype: DType = float) -> Diffuse:
    """The prior that knows nothing of x (n,), exactly: the limit of an ever larger P.

    It suits every linear filter, form and driver. A component's variance reads as infinite until
    the data determine it. `dtype=numpy.float32` starts a fold in single precision.

    >>> from kalfold import kalman_static
    >>> kalman_static(4)(diffuse(1), (1, 7))
    Estimate(x=array([7.]), P=array([[4.]]))
    """
    if not (isinstance(n, int) or hasattr(n, "__index__")) or isinstance(n, bool) or n < 1:
        raise KalmanError("n must be a positive whole number, but is %r" % (n,))
    require_dense(n)
    dtype = xp.working_type((xp.promote(xp.full((n,), 0.0, 0.0), dtype),), 0)
    x = xp.promote(xp.full((n,), 0.0, 0.0), dtype)
    root, unknown = xp.full((n, n), 0.0, x), xp.eye(n, x)
    return Diffuse(x, xp.promote(root, dtype), xp.promote(unknown, dtype))
