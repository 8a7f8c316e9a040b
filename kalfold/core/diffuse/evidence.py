"""What readings say of the unknown β in `x = a + X β`: a regression, solved by pivoted QR.

Its rows are `[E | v]`, for `E β = v + unit noise`. A direction of β that they fix firmly is solved
for, and leaves the regression for good. The other rows are held, and later readings join them.
Both are exact, so no answer hangs on where the line is drawn.
"""

from ..._arrays import INF, Array, column, const, outer, roundoff, xp
from ..innovation import count, log_product
from ..roots import column_squares, first_largest
from .unknown import drift

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ..._arrays.desktop.symbolic import Swept


class Evidence:
    """The regression `rows`, solved one direction at a time and put into `table = [X | -a]`.

    `exact` marks rows without noise. A column of E is round-off up to a share of the root of its
    `sizes` and of the rows' `terms`. `gram(metric)` is β's prior covariance, over κ.

    `firm` is the table and metric with the firm directions put in, and `whole` the same with all
    that are more than round-off. Each direction adds a row to `sources`, a root of P.
    """

    def __init__(
        self, rows: Array, exact: Array, terms: Array, sizes: Array, table: Array, metric: Array
    ) -> None:
        n, tiny, firmness = len(sizes), drift(rows), xp.epsilon(rows) ** (1 / 6)
        one, ones = xp.full((), 1.0, rows), xp.full(exact.shape, 1.0, rows)
        noisy = xp.where(exact, 0, ones)
        nothing = rows[0] * 0, rows[0][:n] * 0, one * INF, one * 0, one < 0, one < 0

        def pivot(k: int, rest: Array, left: Array, going: Array, *carried: Array) -> "Swept":
            """`left` is the share of each row that is not spent. `going` is 0 after a weak one."""
            table, metric, firm_table, firm_metric, _ = carried
            squares = xp.squared(rest[:, :n])
            if xp.decided(xp.any(squares > 0)) is False:
                return (rest, left, going) + carried[:-1], nothing
            size = sizes + (left * noisy) @ terms
            quality = xp.sqrt((noisy @ squares) / xp.where(size > 0, size, INF))
            weights, by_exact = noisy, one < 0
            if xp.decided(xp.any(exact)) is not False:  # it goes first, as infinite weight would
                shown = xp.where(column(exact), squares / xp.where(terms > 0, terms, INF), 0)
                leader = first_largest(xp.where(xp.sum(shown.T, 0) > tiny**2, ones, 0))
                by_exact = xp.sum(leader @ shown) > tiny**2
                weights = xp.where(by_exact, leader, noisy)
                quality = xp.where(by_exact, leader @ shown, quality)
            chosen, best = first_largest(quality), xp.where(by_exact, one, xp.max(quality))
            real, firm = best > tiny, (best > firmness) & (going > 0)

            lying = rest[:, :n] @ chosen
            d = weights @ xp.squared(lying)
            d = xp.where(d > 0, d, INF)
            u = ((weights * xp.conj(lying)) @ rest) / d
            after = rest - outer(lying, u)
            rest = xp.where(abs(after) <= abs(rest) * roundoff(rest), 0, after)
            left = left - xp.where(firm, weights * xp.squared(lying) / d, 0)

            source = xp.where(real, table[:, :n] @ chosen, 0)
            spread = xp.where(by_exact, 0, source / xp.sqrt(d))
            doubt = outer(abs(spread), xp.sqrt(size) * roundoff(rest))
            table = substituted(table, outer(source, u), doubt)
            metric, length = _conditioned(metric, xp.where(real, xp.conj(u[:n]), 0))

            left, going = xp.where(left > roundoff(rest), left, 0), xp.where(firm, one, 0)
            firms = xp.where(firm, table, firm_table), xp.where(firm, metric, firm_metric)
            row = u * xp.sqrt(xp.where(d < INF, d, 0))
            volume = xp.where(real, xp.sqrt(d) * length, INF)
            emitted = row, xp.conj(spread), volume, best, firm, by_exact
            return (rest, left, going, table, metric) + firms, emitted

        start = rows, ones, one, table, metric, table, metric
        carried, emitted = xp.sweep(pivot, start, (sizes[: len(rows)],))
        self.rows, self.sources, self.volumes, self.quality, self.is_firm, self.by_exact = emitted
        self.misfit, self.sizes = carried[0].T[n], sizes + (carried[1] * noisy) @ terms
        self.exact = exact
        self.whole, self.firm = carried[3:5], carried[5:]

    def conclude(self, variances: Array) -> None:
        """Take every direction as firm if none is left open, and P's root keeps enough digits."""
        weak = (self.quality > drift(variances)) & (self.quality < xp.epsilon(variances) ** (1 / 3))
        slight = xp.all(column_squares(self.sources) <= variances)
        done = xp.all(self.whole[0][:, : len(variances)] == 0) & (
            slight | xp.logical_not(xp.any(weak))
        )
        self.is_firm = self.is_firm | done
        self.firm = [xp.where(done, a, b) for a, b in zip(self.whole, self.firm)]

    def held(self) -> tuple[Array, Array]:
        """The rows (n, n + 1) that are not firm, and the `sizes` that go with them."""
        rows, n = xp.where(column(self.is_firm), 0, self.rows), len(self.sizes)
        if len(rows) < n:
            rows = xp.concatenate([rows, xp.full((n - len(rows), n + 1), 0.0, rows)], 0)
        return rows, xp.where(column_squares(rows)[:n] > 0, self.sizes, 0)

    def tally(self, among: Array) -> Array:
        """Their parts of the residual sum of squares, the rank and the log-determinant."""
        volumes = xp.where(among, self.volumes, INF)
        unexplained = among & (self.quality <= drift(volumes))
        squares = xp.where(unexplained, xp.squared(self.rows.T[len(self.sizes)]), 0)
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
        metric = metric - outer(v / (length * length), xp.conj(v) @ metric)
    return metric, xp.where(size > 0, size * length, INF)
