"""The exact diffuse start, by de Jong's augmented filter. Every form starts this way.

The state is `anchor + unknownᴴ β + noise(gram(root))`, with a flat prior on β. The square-root
filter runs as if β were known, on the anchor and on each row of `unknown`, and its innovations
make a regression on β: see `evidence`.
"""

from ..._arrays import INF, Array, Flag, adjoint, column, const, outer, xp
from ..._arrays.linalg import forward
from ..exact import require_consistent
from ..factored import Regression, moved
from ..implicit import Implicit
from ..innovation import count, log_product
from ..noise import Innovation, Noise, Transition
from ..roots import column_squares, gram, noise_root, triangular
from ..soundness import require_finite
from ..state import State
from .evidence import Evidence, substituted
from .unknown import cleaned, drift, in_range, limit, predictable, project, reach, tidied, visible

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ..state import Form

_PARTS = (
    ("x", "vector"),
    ("root", "triangle"),
    ("unknown", "square"),
    ("form", "form"),
    ("metric", "square"),
    ("anchor", "flat"),
    ("held", "table"),
    ("sizes", "flat"),
    ("counted", "tally"),
)


class Diffuse(Implicit):
    """A state that the data have not yet determined well. `kalfold.diffuse(n)` makes the first one.

    The rows of `unknown` (n, n) span the directions of which little or nothing is known, and
    `root` (n, n) is a root of the rest of P. A component that the data leave open has infinite
    variance, and its entry in `x` (n,) means nothing. `metric` (n, n) weighs the rows of
    `unknown`, which matters only to the likelihood. `form` is what the state turns into.

    The other arguments are a filter's own, and None until it needs them.
    `held` (n, n + 1) is the little that is known, as a
    regression about `anchor` (n,). `sizes` (n,) scales its round-off, and `counted` (3,) is what
    it has added to the likelihood.

    >>> import kalfold as kf
    >>> state = kf.kalman_static(1)(kf.diffuse(2), ([1, 0], 3))
    >>> state.x, state.variance
    (array([3., 0.]), array([ 1., inf]))
    """

    _provisional = True

    def __init__(
        self,
        x: Array,
        root: Array,
        unknown: Array,
        form: "Form" = "joseph",
        metric: "Array | None" = None,
        anchor: "Array | None" = None,
        held: "Array | None" = None,
        sizes: "Array | None" = None,
        counted: "Array | None" = None,
    ) -> None:
        self.x, self.root, self.unknown, self.form = x, root, unknown, form
        self.metric = xp.eye(len(root), root) + root * 0 if metric is None else metric
        self.anchor, self.held, self.sizes, self.counted = anchor, held, sizes, counted

    @property
    def _parts(self) -> "tuple[tuple[str, str], ...]":  # type: ignore[override]
        return _PARTS[:5] if self.held is None else _PARTS

    def _with(self, **changed: object) -> "Diffuse":
        parts = [changed.get(name, getattr(self, name)) for name, _ in _PARTS]
        return Diffuse(*parts)  # type: ignore[arg-type]

    def _holds(self) -> Flag:
        return self.sizes is not None and xp.decided(xp.any(xp.real(self.sizes) > 0))

    def _origin(self) -> Array:
        x = xp.reshape(self.x, (-1,))
        return x if self.anchor is None else xp.where(self._holds(), self.anchor, x)

    def _ahead(self, motion: Transition) -> Array:
        """Where the anchor moves to. x may be far off, so it is left out if it can be."""
        if self._holds() is False:
            return motion.x
        push = motion.x - motion.Phi @ self.x if motion.push is None else motion.push
        return xp.where(self._holds(), motion.Phi @ self._origin() + push, motion.x)

    def _predict(self, motion: Transition) -> "Diffuse":
        root = moved(self.root, motion.Phi, noise_root(motion.Xi))
        unknown = project(self.unknown, tidied(motion.Phi))
        unknown, metric = in_range(unknown, self.metric, self.sizes)
        anchor = None if self.anchor is None else self._ahead(motion)
        return self._with(x=motion.x, root=root, unknown=unknown, metric=metric, anchor=anchor)

    def _correct(
        self, A: Array, z: Array, seen: Array, Z: Noise, form: "Form"
    ) -> tuple[State, Innovation]:
        # The update as if β were known.
        anchor, fit = self._origin(), Regression(self.root, A, Z, seen)
        E, v, n = adjoint(project(self.unknown, A)), z - A @ anchor, len(anchor)
        news = xp.where(column(seen), xp.concatenate([E, column(v)], 1), 0)
        doubt = abs(fit.K) @ (abs(A) @ abs(self.unknown).T) * xp.epsilon(A) ** 0.8
        table, root = substituted(self._table(), fit.K @ news, doubt), fit.left(A, seen)

        # What that says of β, with the sensors made independent and, unless exact, of variance 1.
        exact = seen & (fit.d == INF) & xp.logical_not(Z.definite)
        weights = column(xp.where(seen, 1 / xp.sqrt(xp.where(fit.d < INF, fit.d, 1)), 0))
        news = cleaned(forward(fit.U, news), forward(-abs(fit.U), abs(news))) * weights
        terms = forward(-abs(fit.U), reach(A) @ abs(self.unknown).T) * weights
        found = self._evidence(news, exact, terms * terms, table)
        found.conclude(column_squares(root))
        x, misfit = -found.whole[0].T[n], found.misfit[len(found.misfit) - len(z) :]
        if Z.definite is not True:
            scale = xp.where(seen, abs(z) + abs(A) @ (abs(anchor) + abs(x)), 0)
            require_consistent(xp.where(exact, misfit, 0), scale, fit.floor, fit.U)

        (table, metric), firm = found.firm, found.is_firm
        root = triangular(xp.concatenate([root, xp.where(column(firm), found.sources, 0)], 0))
        require_finite(x, table, column_squares(root), found.sizes)
        state, (held, sizes) = Diffuse(x, root, adjoint(table[:, :n]), form, metric), found.held()
        if self.held is not None or not xp.usually(xp.all(sizes == 0), "a reading must be held"):
            counted = found.tally(xp.logical_not(firm))
            state = state._with(anchor=-table.T[n], held=held, sizes=sizes, counted=counted)

        def weigh() -> tuple[Array, Array, Array]:
            tally = found.tally(found.quality >= 0)
            squares, spent, log_det = tally - (0 if self.counted is None else xp.real(self.counted))
            nis = squares + xp.sum(xp.where(found.exact, 0, xp.squared(found.misfit)))
            rank = count(fit.d < INF, nis) + count(found.by_exact, nis) - spent
            # A direction that rises out of round-off takes back a misfit of earlier steps.
            refund = xp.where(nis < 0, nis, 0)
            return nis - refund, rank, log_product(fit.d) + log_det + refund

        resolved: list[Array] = []  # worked out once, and only if it is wanted

        def before() -> "list[Array]":
            if not resolved:
                root, unknown = self._resolved()
                resolved.extend([root @ adjoint(A), visible(unknown, A)])
            return resolved

        def D() -> Array:
            return limit(xp.concatenate([before()[0], noise_root(Z)], 0), before()[1])

        return state, Innovation(z, lambda: predictable(A @ self.x, before()[1]), D, weigh)

    def _table(self) -> Array:
        return xp.concatenate([adjoint(self.unknown), column(-self._origin())], 1)

    def _evidence(self, rows: Array, exact: Array, terms: Array, table: Array) -> Evidence:
        """The regression on the rows that are held, and then these."""
        if self.held is None or self.sizes is None:
            return Evidence(rows, exact, terms, terms[0] * 0, table, self.metric)
        sizes, none = xp.real(self.sizes), xp.full(self.root.shape, 0.0, terms)
        both = [self.held, rows], [sizes < 0, exact], [none, terms]
        rows, exact, terms = [xp.concatenate(pair, 0) for pair in both]
        return Evidence(rows, exact, terms, sizes, table, self.metric)

    def _resolved(self) -> tuple[Array, Array]:
        """A root (of any height) and the unknown directions, once all that is held is put in."""
        if self.held is None or self._holds() is False:
            return self.root, self.unknown
        n, blank = len(self.root), xp.real(self.held[:1] * 0)
        found = self._evidence(blank, blank.T[0] < 0, blank[:, :n], self._table())
        # A column of round-off must not tie its direction to what is known.
        unknown, sigma = adjoint(found.whole[0][:, :n]), xp.sqrt(column_squares(self.root))
        own = column(xp.sum(abs(unknown).T, 0))
        least = xp.minimum(outer(xp.sqrt(found.sizes), sigma), own) * drift(own)
        root = xp.concatenate([self.root, found.sources], 0)
        return root, xp.where(abs(unknown) < least, 0, unknown)

    def _matrix(self) -> Array:
        return limit(*self._resolved())

    def _expected(self, A: Array) -> Array:
        return predictable(A @ self.x, visible(self._resolved()[1], A))

    def _spread(self, A: Array) -> Array:
        root, unknown = self._resolved()
        return limit(root @ adjoint(A), visible(unknown, A))

    def _determined(self) -> Array:
        return xp.all(self._resolved()[1] == 0)

    def _split(self) -> tuple[Array, Array, Array]:
        """`x, P, U` for the state as `x + U β + noise(P)`, where β's prior is κ I."""
        root, unknown = self._resolved()
        return self.x, gram(root), adjoint(self.metric @ unknown)

    def _widen(self, ratio: Array) -> "Diffuse":
        factor = xp.sqrt(ratio)
        if self.held is None or self.sizes is None or self.counted is None:
            return self._with(root=self.root * factor)
        if xp.decided(ratio == 0) is True:
            return Diffuse(self.x, self.root * 0, self._resolved()[1], self.form, self.metric)
        squares, rank, log_det = self.counted[0], self.counted[1], self.counted[2]
        counted = xp.stack([squares / ratio, rank, log_det - rank * xp.log(ratio)])
        held, sizes = self.held / factor, self.sizes / ratio
        return self._with(root=self.root * factor, held=held, sizes=sizes, counted=counted)
