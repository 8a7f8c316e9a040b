"""Running statistics: the simplest folds, of which the Kalman filter is the general case."""

from .._arrays import NAN, Array, DType, Shape, adjoint, checks, const, is_single, outer, xp
from .._arrays.errors import BreakdownError, KalmanError
from .._arrays.options import checked_count
from ..core import moments
from ..core.noise import observed
from ..core.single import require_averaged, require_sampled
from .built import Built

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Sequence

    from .._arrays.basics import Numbers

_LONGEST_WINDOW = 10**7


def running_count(count: "Numbers", z: "Numbers | None") -> Array:
    """The accumulator that counts the readings which are not gaps. Its prior is 0.

    z is a number or a vector (b,). Each entry of a vector has a count of its own.

    >>> from functools import reduce
    >>> print(reduce(running_count, [55, None, 144], 0))
    2

    See also: `running_mean`.
    """
    z, shape = _reading(z, count, None)
    if len(z) > 1 and not xp.shape(xp.numbers(count, "count")):
        _require_empty(count, "count", (), shape)
    return _counted(count, xp.reshape(observed(z), shape))


def running_mean(state: "Sequence[object]", z: "Numbers | None") -> "tuple[Array, Array]":
    """The accumulator of `(count, mean)`. Its prior is `(0, 0)`.

    z is a number or a vector (b,), and both results have its shape. Gaps are left out.

    >>> from functools import reduce
    >>> print(*reduce(running_mean, [55, 89, 144], (0, 0)))
    3 96.0

    See also: `running_variance`, `sliding_window`.
    """
    count, mean = checks.fields(state, "(count, mean)", "the state")
    update = _Update(count, mean, z, by_entry=True)
    if is_single(update.mean):
        require_sampled(update.n, update.mean, update.deviation)
    return update.count, _result(update.mean, update.shape)


def running_variance(
    state: "Sequence[object]", z: "Numbers | None"
) -> "tuple[Array, Array, Array]":
    """The accumulator of `(count, mean, sample variance)`. Its prior is `(0, 0, 0)`.

    z is a number or a vector (b,), and all three results have its shape. Gaps are left out. The
    variance divides by `count - 1`, and is 0 until there are two readings.

    >>> from functools import reduce
    >>> print(*reduce(running_variance, [55, 89, 144], (0, 0, 0)))
    3 96.0 2017.0

    See also: `running_covariance`, `sliding_window`.
    """
    count, mean, variance = checks.fields(state, "(count, mean, variance)", "the state")
    update = _Update(count, mean, z, by_entry=True)
    variance = _carried(variance, "variance", update.shape, count, update.dtype)
    variance = checks.covariance(variance, "variance")
    variance = moments.next_variance(update.n, variance, update.deviation, update.seen)
    return update.count, update.checked_mean(variance), _result(variance, update.shape)


def running_covariance(
    state: "Sequence[object]", z: "Numbers | None"
) -> "tuple[Array, Array, Array]":
    """The accumulator of `(count, mean, sample covariance)`. Its prior is `(0, 0, 0)`.

    z and the mean are (b,), the covariance is (b, b) and the count is one number. A reading with
    a gap in any entry is left out whole, which keeps the covariance positive semi-definite.

    >>> from functools import reduce
    >>> count, mean, covariance = reduce(running_covariance, [[1, 2], [3, 6]], (0, 0, 0))
    >>> covariance
    array([[2., 4.],
           [4., 8.]])

    See also: `running_variance`.
    """
    count, mean, cov = checks.fields(state, "(count, mean, covariance)", "the state")
    update = _Update(count, mean, z, by_entry=False)
    square, b = update.shape[:1] * 2, len(update.mean)
    cov = xp.reshape(_carried(cov, "covariance", square, count, update.dtype), (b, b))
    sigma = xp.sqrt(checks.covariance(xp.diagonal(cov), "covariance"))
    symmetric = xp.all(abs(cov - adjoint(cov)) <= outer(sigma, sigma) * xp.epsilon(cov) ** 0.5)
    xp.require(symmetric, KalmanError, "covariance must be symmetric (Hermitian, if complex)")
    cov = moments.next_covariance(update.n, cov, update.deviation, update.seen)
    return update.count, update.checked_mean(xp.diagonal(cov)), _result(cov, square)


def sliding_window(size: int) -> "Window":
    """The accumulator of `(count, mean, sample variance, window)` over the last `size` packets.

    Its prior is `(0, 0, 0, 0)`. z is a number or a vector (b,), and the window is (size,) or
    (size, b), oldest first. A gap takes a place in the window, as NaN, and is not counted. Where
    the count is 0, so are the mean and the variance.

    >>> from functools import reduce
    >>> print(*reduce(sliding_window(2), [1e15, 55, 89], (0, 0, 0, 0)))
    2 72.0 578.0 [55. 89.]

    See also: `running_variance`.
    """
    if checked_count(size, "size") > _LONGEST_WINDOW:
        raise KalmanError(
            "size is %d, but a window is copied at every step and holds at most %d packets: use "
            "running_variance" % (size, _LONGEST_WINDOW)
        )
    return Window(int(size))


class Window(Built):
    def __init__(self, size: int) -> None:
        self.size, self._recipe = size, ("sliding_window", {"size": size})

    def __call__(
        self, state: "Sequence[object]", z: "Numbers | None"
    ) -> "tuple[Array, Array, Array, Array]":
        count, mean, _, window = checks.fields(
            state, "(count, mean, variance, window)", "the state"
        )
        dtype = xp.working_type((window, z), 0)
        z, shape = _reading(z, mean, dtype)
        window, held = xp.numbers(window, "window", dtype), (self.size,) + shape[:1]
        if xp.shape(window) != held:
            _require_empty(count, "window", xp.shape(window), held)
            window = xp.full(held, NAN, z)
        rows = [xp.reshape(window, (self.size, len(z))), xp.reshape(z, (1, len(z)))]
        window = xp.concatenate(rows, 0)[1:]
        count, mean, variance = moments.window_moments(window)
        count, window = xp.reshape(count, shape), xp.reshape(window, held)
        return count, _result(mean, shape), _result(variance, shape), window


class _Update:
    """One reading taken into a count and a mean, with what a variance needs of that step."""

    def __init__(self, count: object, mean: object, z: "Numbers | None", by_entry: bool) -> None:
        self.dtype = xp.working_type((mean, z), 0)
        z, self.shape = _reading(z, mean, self.dtype)
        self.seen = observed(z) if by_entry else xp.all(observed(z))
        counts = self.shape if by_entry else ()
        self.n = _carried(count, "count", counts, count, self.dtype) + 1
        self.count = _counted(count, xp.reshape(self.seen, counts))
        mean = _carried(mean, "mean", self.shape, count, self.dtype)
        self.mean, self.deviation = moments.next_mean(self.n, mean, z, self.seen)

    def checked_mean(self, variance: Array) -> Array:
        if is_single(variance):
            require_averaged(self.n, self.mean, variance)
        return _result(self.mean, self.shape)


def _reading(z: "Numbers | None", like: object, dtype: "DType | None") -> "tuple[Array, Shape]":
    """z as a flat vector, and the shape of the results: the state's once it has one, else z's."""
    shape = xp.shape(xp.numbers(like, "the state"))
    vector = checks.reading(z, shape[0] if shape else 1, dtype)
    if not shape:
        return vector, xp.shape(xp.numbers(z, "z"))
    if shape not in ((len(vector),), (len(vector), 1)):
        raise KalmanError(
            "z has %s, but the state is for readings of shape %r"
            % (checks.entries(len(vector)), shape)
        )
    return vector, shape


def _carried(value: object, name: str, shape: Shape, count: object, dtype: "DType | None") -> Array:
    """A field of the state, flat. The zero of a prior stands for any shape."""
    array = checks.finite(xp.numbers(value, name, dtype), name)
    if xp.shape(array) != shape:
        if xp.shape(array):
            raise KalmanError("%s has shape %r, but must be %r" % (name, xp.shape(array), shape))
        if shape[0] > 1 and name != "count":
            _require_empty(count, name, (), shape)
        array = xp.full(shape, 1.0, array) * array
    return xp.reshape(array, (-1,))


def _require_empty(count: object, name: str, came: object, expected: object) -> None:
    problem = "%s has shape %r, but this z needs %r, and count is not 0" % (name, came, expected)
    xp.require(xp.all(xp.numbers(count, "count") == 0), KalmanError, problem)


def _counted(count: object, seen: Array) -> Array:
    """The new count, which stays an integer: a single-precision one would stop at 2**24."""
    n = xp.numbers(count, "count")
    whole = not xp.is_complex(n) and xp.all((n >= 0) & (n // 1 == n))
    xp.require(whole, KalmanError, "count must be a whole number from 0 up")
    counted: Array = seen * 1 + count
    return counted


def _result(value: Array, shape: Shape) -> Array:
    problem = "numerical breakdown: a statistic overflowed. Give z in larger units"
    xp.require(xp.finite(value), BreakdownError, problem)
    return xp.reshape(value, shape)
