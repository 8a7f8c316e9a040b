"""The exact diffuse start, by de Jong's augmented filter. Every form starts this way.

The state is `anchor + unknownᴴ β + noise(gram(root))`, with a flat prior on β. A row of `unknown`
is *open* until a reading is spent on it: see `unknown`. The square-root filter runs as if β were
known, and its innovations make a regression on the spent β: see `evidence`. That is *held* while it
is weak, and then joins x and the root. Both are exact, so no answer hangs on when it does.
"""

from ..._arrays import INF, Array, Flag, adjoint, column, const, xp
from ..._arrays.linalg import forward
from ..exact import require_consistent
from ..factored import Conditioning
from ..givens import absorb, alone, with_column
from ..implicit import Implicit
from ..innovation import count, log_product
from ..noise import Innovation, Noise, Transition
from ..roots import column_squares, gram, noise_root, triangular, unit_triangle
from ..soundness import require_finite
from ..state import State
from .evidence import changed, constrained, is_weak, solved
from .unknown import carried, chopped, chopped_sensors, limit, modulo, predictable, project, spent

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
)


class Diffuse(Implicit):
    """A state that the data have not yet determined well. `kalfold.diffuse(n)` makes the first one.

    The rows of `unknown` (n, n) span the directions of which little or nothing is known, and
    `root` (n, n) is a root of the rest of P. A component that the data leave open has infinite
    variance, and its entry in `x` (n,) means nothing. `metric` (n, n) weighs the rows of
    `unknown`, which matters only to the likelihood. `form` is what the state turns into.

    The other arguments are a filter's own, and None until it needs them. `held` (n, n + 1) is the
    little that is known, as a regression about `anchor` (n,), and `sizes` (n,) scales its
    round-off.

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
    ) -> None:
        self.x, self.root, self.unknown, self.form = x, root, unknown, form
        self.metric = xp.eye(len(root), root) + root * 0 if metric is None else metric
        self.anchor, self.held, self.sizes = anchor, held, sizes

    @property
    def _parts(self) -> "tuple[tuple[str, str], ...]":  # type: ignore[override]
        return _PARTS[:5] if self.held is None else _PARTS

    def _with(self, **changed: object) -> "Diffuse":
        parts = [changed.get(name, getattr(self, name)) for name, _ in _PARTS]
        return Diffuse(*parts)  # type: ignore[arg-type]

    def _holds(self) -> Flag:
        return self.sizes is not None and xp.decided(xp.any(xp.real(self.sizes) > 0))

    def _regression(self) -> tuple[Array, Array]:
        """`held` and `sizes`, which are zeros if nothing is held."""
        if self.held is None or self.sizes is None:
            n = len(self.root)
            return xp.full((n, n + 1), 0.0, self.root), xp.full((n,), 0.0, self.root)
        return self.held, xp.real(self.sizes)

    def _open(self) -> Array:
        """The directions of which nothing at all is known."""
        return xp.where(column(self._regression()[1] > 0), 0, self.unknown)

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
        before = self._open()
        unknown, metric = carried(before, self.metric, chopped(motion.Phi))
        sources = xp.concatenate([self.root @ adjoint(motion.Phi), noise_root(motion.Xi)], 0)
        require_finite(column_squares(sources))
        root = triangular(modulo(sources, unknown))
        means = xp.conj(modulo(xp.conj(xp.stack([motion.x, self._ahead(motion)])), unknown))
        state = Diffuse(means[0], root, unknown, self.form, metric)
        if self.held is None:
            return state
        unknown = unknown + modulo(project(self.unknown - before, motion.Phi), unknown)
        return state._with(unknown=unknown, anchor=means[1], held=self.held, sizes=self.sizes)

    def _correct(
        self, A: Array, z: Array, seen: Array, Z: Noise, form: "Form"
    ) -> tuple[State, Innovation]:
        (held, sizes), anchor, b = self._regression(), self._origin(), len(z)
        was_open = xp.where(sizes > 0, 0, sizes + 1)
        sensors = xp.where(column(seen), self._chopped(A), 0)
        (rows, is_open, metric), (sigmas,) = spent(self.unknown, was_open, self.metric, sensors)
        X, unknown = adjoint(rows * column(1 - is_open)), rows * column(is_open)

        # The update as if β were known.
        fit = Conditioning(self.root, A, Z, seen)
        innovations = xp.where(column(seen), with_column(A @ X, z - A @ anchor), 0)
        table, root = changed(with_column(X, -anchor), fit.K @ innovations), fit.left(A, seen)

        # What that says of β, with the sensors made independent and, unless exact, of variance 1.
        noisy = column(fit.d < INF)
        weights = column(xp.where(seen, 1 / xp.sqrt(xp.where(fit.d < INF, fit.d, 1)), 0))
        innovations = forward(fit.U, innovations) * weights
        terms = forward(-abs(fit.U), abs(A) @ abs(X)) * weights
        sizes, pivots = sizes + column_squares(xp.where(noisy, terms, 0)), fit.d + INF
        rows, start = innovations, held
        if Z.definite is not True:
            exact, tables = seen & (fit.d == INF), xp.concatenate([innovations, held, table], 0)
            (tables, _, sizes), (pivots,) = constrained(tables, terms, sizes, exact, sigmas < INF)
            innovations, table = tables[:b], tables[b + len(held) :]
            rows, start = xp.where(noisy, innovations, 0), held * 0
            if self.held is not None:
                rows = xp.concatenate([tables[b : b + len(held)], rows], 0)
        now, misfit = alone(rows[0]) if self.held is None and b == 1 else absorb(start, rows, 0.0)
        directions, anchor = adjoint(table[:, :-1]), -table.T[-1]
        shift, sources = solved(now, directions)
        x = anchor + shift
        require_finite(x, column_squares(sources), sizes)
        if Z.definite is not True:
            scale = xp.where(seen, abs(z) + abs(A) @ (abs(self._origin()) + abs(x)), 0)
            require_consistent(xp.where(exact, innovations.T[-1], 0), scale, fit.floor, fit.U)

        more = xp.any(abs(unknown) > 0)
        weak = is_weak(now, directions, sizes, column_squares(root), more, A, Z.variances())
        root = triangular(xp.concatenate([root, xp.where(weak, 0, sources)], 0))
        state = Diffuse(x, root, unknown + xp.where(weak, directions, 0), form, metric)
        if self.held is not None or not xp.usually(xp.logical_not(weak), "a reading must be held"):
            state = state._with(
                anchor=anchor, held=xp.where(weak, now, 0), sizes=xp.where(weak, sizes, 0)
            )

        def weigh() -> tuple[Array, Array, Array]:
            nis = xp.sum(xp.squared(misfit))
            rank = count((fit.d < INF) | (pivots < INF), nis) - count(sigmas < INF, nis)
            growth = _log_volume(now) - _log_volume(held) + log_product(sigmas)
            return nis, rank, log_product(fit.d) + log_product(pivots) + growth * 2

        def D() -> Array:
            known, unknown = self._resolved()
            known = xp.concatenate([known @ adjoint(A), noise_root(Z)], 0)
            return limit(known, project(unknown, self._chopped(A)))

        return state, Innovation(z, lambda: self._expected(A), D, weigh)

    def _chopped(self, A: Array) -> Array:
        return chopped_sensors(A, xp.sqrt(column_squares(self.root)))

    def _resolved(self) -> tuple[Array, Array]:
        """A root (of any height) and the unknown directions, once all that is held is put in."""
        if self.held is None or self._holds() is False:
            return self.root, self.unknown
        return xp.concatenate([self.root, solved(self.held, self.unknown)[1]], 0), self._open()

    def _matrix(self) -> Array:
        return limit(*self._resolved())

    def _expected(self, A: Array) -> Array:
        return predictable(A @ self.x, project(self._open(), self._chopped(A)))

    def _spread(self, A: Array) -> Array:
        root, unknown = self._resolved()
        return limit(root @ adjoint(A), project(unknown, self._chopped(A)))

    def _determined(self) -> Array:
        return xp.all(self._open() == 0)

    def _split(self) -> tuple[Array, Array, Array]:
        """`x, P, U` for the state as `x + U β + noise(P)`, where β's prior is κ I."""
        root, unknown = self._resolved()
        return self.x, gram(root), adjoint(self.metric @ unknown)

    def _widen(self, ratio: Array) -> "Diffuse":
        factor = xp.sqrt(ratio)
        if self.held is None or self.sizes is None:
            return self._with(root=self.root * factor)
        if xp.decided(ratio == 0) is True:
            return Diffuse(self.x, self.root * 0, self._open(), self.form, self.metric)
        held, sizes = self.held / factor, self.sizes / ratio
        return self._with(root=self.root * factor, held=held, sizes=sizes)


def _log_volume(held: Array) -> Array:
    return log_product(unit_triangle(held[:, :-1])[1])
