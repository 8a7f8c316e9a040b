"""What readings say of the unknown β in `x = a + X β`: a regression, solved by pivoted QR.

Its rows are `[E | v]`, for `E β = v + unit noise`. A direction of β that they fix firmly is solved
for, and leaves the regression for good. The other rows are held, and later readings join them.
Both are exact, so no answer hangs on where the line is drawn.
"""

from .._arrays import INF, Array, column, outer, roundoff, xp
from .innovation import count, log_product
from .roots import column_squares, first_largest
from .unknown import drift

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .._arrays.desktop.symbolic import Swept


class Evidence:
    """The regression `rows`, solved and put into `table = [X | -a]`.

    `exact` marks rows without noise. What counts as round-off in a column of E is a share of the
    root of its `sizes` and of the rows' `terms`. `gram(metric)` is β's prior covariance, over κ.

    `firm` is the table and metric with the firm directions put in, and `whole` the table with all
    that are more than round-off. Each direction adds a row to `sources`, a root of P.
    """

    def __init__(
        self, rows: Array, exact: Array, terms: Array, sizes: Array, table: Array, metric: Array
    ) -> None:
        n, tiny, firmness = len(sizes), drift(rows), xp.epsilon(rows) ** (1 / 6)
        one, ones = xp.full((), 1.0, rows), xp.full(exact.shape, 1.0, rows)
        noisy = xp.where(exact, 0, ones)
        nothing = rows[0] * 0, rows[0][:n] * 0, one * INF, one * 0, one < 0, one < 0

        def pivot(k: int, rest: Array, left: Array, *carried: Array) -> "Swept":
            table, metric, firm_table, firm_metric, going, _ = carried
            squares = xp.squared(rest[:, :n])
            if xp.decided(xp.any(squares > 0)) is False:
                return (rest, left) + carried[:-1], nothing
            size = sizes + (left * noisy) @ terms
            quality = xp.sqrt((noisy @ squares) / xp.where(size > 0, size, INF))
            # An exact row goes first, as one of infinite weight would.
            shown = xp.where(column(exact), squares / xp.where(terms > 0, terms, tiny), 0)
            leader = first_largest(xp.where(xp.sum(shown.T, 0) > tiny**2, ones, 0))
            is_exact = xp.sum(leader @ shown) > tiny**2
            chosen = first_largest(xp.where(is_exact, (leader @ shown), quality))
            lying = rest[:, :n] @ chosen
            weights = xp.where(is_exact, leader, noisy)
            d = weights @ xp.squared(lying)
            d = xp.where(d > 0, d, INF)
            u = ((weights * xp.conj(lying)) @ rest) / d
            after = rest - outer(lying, u)
            rest = xp.where(abs(after) <= abs(rest) * roundoff(rest), 0, after)

            best = xp.where(is_exact, one, xp.max(quality))
            real, firm = best > tiny, (best > firmness) & (going > 0)
            source = xp.where(real, table[:, :n] @ chosen, 0)
            spread = xp.where(is_exact, 0, source / xp.sqrt(d))
            doubt = outer(abs(spread), xp.sqrt(size) * roundoff(rest))
            table = substituted(table, outer(source, u), doubt)
            metric, length = _conditioned(metric, xp.where(real, xp.conj(u[:n]), 0))
            share = xp.where(firm, weights * xp.squared(lying) / d, 0)
            left = xp.where(left - share > roundoff(rest), left - share, 0)
            firms = xp.where(firm, table, firm_table), xp.where(firm, metric, firm_metric)
            row = u * xp.sqrt(xp.where(d < INF, d, 0))
            volume = xp.where(real, xp.sqrt(d) * length, INF)
            emitted = row, xp.conj(spread), volume, best, firm, is_exact
            return (rest, left, table, metric, *firms, xp.where(firm, one, 0)), emitted

        carried = rows, ones, table, metric, table, metric, one
        (rest, left, self.whole, _, *self.firm, _), emitted = xp.sweep(pivot, carried, (sizes,))
        triangle, self.sources, self.volumes, self.quality, self.is_firm, self.by_exact = emitted
        self.held = xp.where(column(self.is_firm), 0, triangle)
        self.sizes = xp.where(column_squares(self.held)[:n] > 0, sizes + (left * noisy) @ terms, 0)
        self.misfit = rest.T[n]

    def tally(self, among: Array) -> Array:
        """Their parts of the residual sum of squares, the rank and the log-determinant."""
        volumes = xp.where(among, self.volumes, INF)
        squares = xp.where(among & (volumes == INF), xp.squared(self.held.T[len(among)]), 0)
        return xp.stack([xp.sum(squares), count(volumes < INF, squares), log_product(volumes) * 2])


def substituted(table: Array, change: Array, doubt: Array) -> Array:
    """`table - change`, with an exact zero where an entry of X cancels or is within `doubt`."""
    n, new = len(table), table - change
    least = abs(table[:, :n]) * xp.epsilon(table) ** 0.8 + doubt
    X = xp.where(abs(new[:, :n]) < least, 0, new[:, :n])
    return xp.concatenate([X, new[:, n:]], 1)


def _conditioned(metric: Array, shares: Array) -> tuple[Array, Array]:
    """The metric once `sharesᴴ β` is known, and the sigma that this had; infinite if none."""
    v = metric @ shares
    size = xp.sum(abs(v))
    v = v / xp.where(size > 0, size, 1)  # so that squares cannot underflow
    length = xp.where(size > 0, xp.sqrt(xp.sum(xp.squared(v))), 1)
    for _ in range(2):  # once would leave round-off, which shares of mixed units magnify
        metric = metric - outer(v, xp.conj(v) @ metric) / (length * length)
    return metric, xp.where(size > 0, size * length, INF)
