"""The exact diffuse start, by de Jong's augmented filter. Every form starts this way.

The state is `anchor + unknownᴴ β + noise(gram(root))`, with a flat prior on β. The square-root
filter runs as if β were known, on the anchor and on each row of `unknown`, and its innovations
make a regression on β: see `evidence`.
"""

from .._arrays import INF, Array, adjoint, column, xp
from .._arrays.linalg import forward
from .evidence import Evidence, substituted
from .exact import require_consistent
from .factored import Factored, Regression, moved
from .innovation import count, log_product
from .noise import Innovation, Noise, Transition
from .roots import column_squares, gram, noise_root, triangular
from .soundness import require_finite
from .state import Implicit, State
from .unknown import cleaned, drift, limit, predictable, project, reach, tidied

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .state import Form


class Diffuse(Implicit):
    """A state that the data have not yet determined well. `kalfold.diffuse(n)` makes the first one.

    The rows of `unknown` (n, n) span the directions of which little or nothing is known, and
    `root` (n, n) is a root of the rest of P. A component that the data leave open has infinite
    variance, and its entry in `x` (n,) means nothing. `metric` (n, n) weighs the rows of
    `unknown`, which matters only to the likelihood. `form` is what the state turns into.

    The other arguments are a filter's own. `held` (n, n + 1) is the little that is known, as a
    regression about `anchor` (n,). `sizes` (n,) scales its round-off, and `counted` (3,) is what
    it has added to the likelihood.

    >>> import kalfold as kf
    >>> state = kf.kalman_static(1)(kf.diffuse(2), ([1, 0], 3))
    >>> state.x, state.variance
    (array([3., 0.]), array([ 1., inf]))
    """

    _provisional = True
    _parts = (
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

    def _with(self, **changed: object) -> "Diffuse":
        return Diffuse(*[changed.get(name, getattr(self, name)) for name, _ in self._parts])  # type: ignore[arg-type]

    def _regression(self) -> tuple[Array, Array, Array, Array]:
        """`anchor`, `held`, `sizes` and `counted`, for a state that was built without them too."""
        x = xp.reshape(self.x, (-1,))
        if self.anchor is None or self.held is None or self.sizes is None or self.counted is None:
            n, like = len(x), xp.type_of(x)
            held, sizes, counted = [xp.full(size, 0.0, x) for size in ((n, n + 1), (n,), (3,))]
            return x, xp.promote(held, like), sizes, counted
        sizes = xp.real(self.sizes)
        return xp.where(xp.any(sizes > 0), self.anchor, x), self.held, sizes, xp.real(self.counted)

    def _carried_as(self, form: "Form") -> "Diffuse":
        """The state with all its parts, so that its structure is the same at every step."""
        parts = self._regression() if self.held is None else None
        if parts is None:
            return self if form == self.form else self._with(form=form)
        state = Diffuse(self.x, self.root, self.unknown, form, self.metric, *parts)
        return state._recast(xp.shape(self.x), xp.type_of(parts[0]))

    def _predict(self, motion: Transition) -> "Diffuse":
        anchor, held, sizes, counted = self._regression()
        Phi, x = motion.Phi, motion.x
        anchor = xp.where(xp.any(sizes > 0), self._ahead(motion), x)
        root = moved(self.root, Phi, noise_root(motion.Xi))
        unknown, metric = _in_range(project(self.unknown, tidied(Phi)), self.metric, sizes == 0)
        return Diffuse(x, root, unknown, self.form, metric, anchor, held, sizes, counted)

    def _ahead(self, motion: Transition) -> Array:
        """Where the anchor moves to. x may be far off, so it is left out if it can be."""
        push = motion.x - motion.Phi @ self.x if motion.push is None else motion.push
        return motion.Phi @ self._origin() + push

    def _correct(
        self, A: Array, z: Array, seen: Array, Z: Noise, form: "Form"
    ) -> tuple[State, Innovation]:
        anchor, held, sizes, counted = self._regression()
        n, fit = len(anchor), Regression(self.root, A, Z, seen)
        E, v = adjoint(project(self.unknown, A)), z - A @ anchor
        news = xp.where(column(seen), xp.concatenate([E, column(v)], 1), 0)
        terms = xp.where(column(seen), reach(A) @ abs(self.unknown).T, 0)
        doubt = abs(fit.K) @ (abs(A) @ abs(self.unknown).T) * xp.epsilon(A) ** 0.8
        table = substituted(_table(self.unknown, anchor), fit.K @ news, doubt)

        # The sensors made independent of each other, and of variance 1 unless they are exact.
        exact, sigma = seen & (fit.d == INF), xp.sqrt(xp.where(fit.d < INF, fit.d, 1))
        news = cleaned(forward(fit.U, news), forward(-abs(fit.U), abs(news)))
        news, terms = [
            xp.where(column(seen), M / column(sigma), 0)
            for M in (news, forward(-abs(fit.U), terms))
        ]
        found = Evidence(
            xp.concatenate([held, news], 0),
            xp.concatenate([sizes < 0, exact], 0),
            xp.concatenate([xp.full((n, n), 0.0, terms), terms * terms], 0),
            sizes,
            table,
            self.metric,
        )
        misfit, x = found.misfit, -found.whole.T[n]
        if Z.definite is not True:
            scale = xp.where(seen, abs(z) + abs(A) @ (abs(anchor) + abs(x)), 0)
            require_consistent(xp.where(exact, misfit[n:], 0), scale, fit.floor, fit.U)
        table, metric = found.firm
        firm = xp.where(column(found.is_firm), found.sources, 0)
        root = triangular(xp.concatenate([fit.left(A, seen), firm], 0))
        require_finite(x, table, column_squares(root), found.sizes)
        pending = found.tally(xp.logical_not(found.is_firm))

        def weights() -> tuple[Array, Array, Array]:
            squares, spent, log_det = found.tally(found.is_firm) + pending - counted
            nis = xp.sum(xp.squared(misfit[:n])) + squares
            nis = nis + xp.sum(xp.where(exact, 0, xp.squared(misfit[n:])))
            # A direction that rises out of round-off takes back a misfit of earlier steps.
            refund = xp.where(nis < 0, nis, 0)
            rank = count(fit.d < INF, nis) + count(found.by_exact, nis)
            return nis - refund, rank - spent, log_product(fit.d) + log_det + refund

        def D() -> Array:
            root, unknown, _ = self._resolved()
            reading = xp.concatenate([root @ adjoint(A), noise_root(Z)], 0)
            return limit(reading, visible(unknown, A))

        unknown, anchor = adjoint(table[:, :n]), -table.T[n]
        state = Diffuse(x, root, unknown, form, metric, anchor, found.held, found.sizes, pending)
        return state, Innovation(z, lambda: self._expected(A), D, weights)

    def _origin(self) -> Array:
        return self._regression()[0]

    def _resolved(self) -> "tuple[Array, Array, Array | bool]":
        """A root (of any height) and the unknown directions, once all that is held is put in.

        The last result says whether that root keeps enough digits to be carried on.
        """
        if self.held is None or xp.decided(xp.any(self._regression()[2] > 0)) is False:
            return self.root, self.unknown, True
        anchor, held, sizes, _ = self._regression()
        n, table = len(anchor), _table(self.unknown, anchor)
        found = Evidence(held, sizes < 0, xp.full((n, n), 0.0, sizes), sizes, table, self.metric)
        faint = (found.quality > drift(held)) & (found.quality < xp.epsilon(held) ** (1 / 3))
        slight = xp.all(column_squares(found.sources) <= column_squares(self.root))
        sound = slight | xp.logical_not(xp.any(faint))
        return xp.concatenate([self.root, found.sources], 0), adjoint(found.whole[:, :n]), sound

    def _matrix(self) -> Array:
        return limit(*self._resolved()[:2])

    def _expected(self, A: Array) -> Array:
        return predictable(A @ self.x, visible(self._resolved()[1], A))

    def _spread(self, A: Array) -> Array:
        root, unknown, _ = self._resolved()
        return limit(root @ adjoint(A), visible(unknown, A))

    def _determined(self) -> Array:
        return xp.all(self._resolved()[1] == 0)

    def _finite_part(self) -> Factored:
        """The state less what is unknown."""
        root = self._resolved()[0]
        return Factored(self.x, root if root is self.root else triangular(root))

    def _widen(self, ratio: Array) -> "Diffuse":
        _, held, sizes, counted = self._regression()
        factor = xp.sqrt(ratio)
        if self.held is None or xp.decided(ratio == 0) is True:
            return Diffuse(self.x, self.root * factor, self.unknown, self.form, self.metric)
        squares, rank, log_det = counted
        counted = xp.stack([squares / ratio, rank, log_det - rank * xp.log(ratio)])
        return self._with(
            root=self.root * factor, held=held / factor, sizes=sizes / ratio, counted=counted
        )

    def _rewind(self, motion: Transition, later: "Diffuse") -> "Diffuse":
        """A smoothing step. What stays unknown later, or is never passed on, is unknown."""
        from .retracing import Retraced

        back = Retraced(self, motion, later)
        return Diffuse(back.x, back.root(), back.unknown, self.form)

    def _law(self, motion: Transition, later: "Diffuse") -> tuple[Array, Array]:
        from .retracing import Retraced

        return Retraced(self, motion, later).law()

    def _split(self) -> tuple[Array, Array, Array]:
        """`x, P, U` for the state as `x + U β + noise(P)`, where β's prior is κ I."""
        root, unknown, _ = self._resolved()
        return self.x, gram(root), adjoint(self.metric @ unknown)


def visible(unknown: Array, A: Array) -> Array:
    """The unknown directions as `A` sees them, by more than round-off."""
    seen = unknown @ adjoint(A)
    return xp.where(abs(seen) <= abs(unknown) @ reach(A).T * drift(A), 0, seen)


def _table(unknown: Array, anchor: Array) -> Array:
    return xp.concatenate([adjoint(unknown), column(-anchor)], 1)


def _in_range(unknown: Array, metric: Array, free: Array) -> tuple[Array, Array]:
    """The `free` directions rescaled without round-off, if Phi is driving them to 0 or infinity."""
    size, step = xp.sum(abs(unknown).T, 0), xp.full((), xp.epsilon(unknown), unknown)
    small = (size > 0) & (size < xp.epsilon(unknown) ** 2)
    factor = xp.where(size > xp.epsilon(unknown) ** -2, step, xp.where(small, 1 / step, 1))
    factor = xp.where(free, factor, 1)
    # Beyond this range the weight of such a direction in the likelihood is left as it is.
    weight = xp.sum(abs(metric), 0) / factor
    fits = (weight < xp.epsilon(unknown) ** -4) & (weight > xp.epsilon(unknown) ** 4)
    return unknown * column(factor), metric / xp.where(fits, factor, 1)
