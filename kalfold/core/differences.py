"""Jacobians by central differences, for functions that cannot be traced."""

from .arrays import INF, Array, xp

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .linearize import Function, Residual

_SHRINK = 8
_ROUNDS = 16


def jacobian(function: "Function", residual: "Residual", x: Array, sigma: Array) -> Array:
    """The slope (b, n) of the function at x, with steps sized by x and by its uncertainty."""
    value, axes = function(x), xp.eye(len(x), x)
    columns = []
    for j in range(len(x)):
        size = max(abs(x[j]), sigma[j] if sigma[j] < INF else 0) or 1.0
        columns.append(_derivative(function, residual, x, axes[j], size / 64, value))
    return xp.stack(columns).T


def _derivative(
    function: "Function", residual: "Residual", x: Array, axis: Array, step: Array, value: Array
) -> Array:
    """Shrink the step, extrapolating as Richardson does, and keep each entry's best estimate.

    No one step suits both a state of 1e7 near a landmark and an angle under a huge prior. An
    entry's error is how far it moved since the last step, plus the round-off of the difference.
    """
    epsilon, position = xp.epsilon(x), abs(axis @ x)
    best, least, estimates = value * 0, abs(value) * 0 + INF, []  # type: Array, Array, list[Array]
    failure = None
    for _ in range(_ROUNDS):
        step = (position + step) - position
        if step <= 0:
            break
        try:
            ahead, behind = function(x + axis * step), function(x - axis * step)
        except (ValueError, ArithmeticError) as error:  # the step left the function's domain
            failure, estimates, step = error, [], step / _SHRINK
            continue
        row = [residual(ahead, behind) / (2 * step)]
        for order, coarser in enumerate(estimates[:3]):
            row.append(row[-1] + (row[-1] - coarser) / (_SHRINK ** (2 * order + 2) - 1))
        noise = (abs(ahead) + abs(behind)) * (epsilon / step)
        if estimates:
            error_size = abs(row[-1] - row[-2]) + noise
            # Steps far too long can agree by chance, so a shorter one overrules them.
            refuted = abs(row[-1] - best) > (error_size + least) * 1000
            better = (error_size < least) | (refuted & (error_size < abs(row[-1]) * 0.001))
            best, least = xp.where(better, row[-1], best), xp.where(better, error_size, least)
            if xp.all((least <= noise * _SHRINK) & (least <= abs(best) * epsilon**0.5 + noise)):
                break
        estimates, step = row, step / _SHRINK
    if not xp.finite(least):
        raise failure or ValueError("cannot take differences at this state")
    return best
