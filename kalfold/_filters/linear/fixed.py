"""The linear filter whose model is given once."""

from ..._arrays import DESKTOP, Array, checks, const, xp
from ...core.noise import Measurement, Transition
from ...core.state import State
from .. import noises
from ..filter import Filter, Step
from ..kalman import Kalman, Layout
from . import is_empty, motion_by, pushed, reading_by, require_rows

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ..._arrays import Shape
    from ..._arrays.basics import Numbers, Spread
    from ...core.state import Form
    from ..desktop.driven import Link
if TYPE_CHECKING or DESKTOP:
    from ..._arrays.desktop.matching import matched_model
    from ..._arrays.desktop.names import by_name


def kalman_linear(
    *,
    Phi: "Numbers",
    Xi: "Spread",
    A: "Numbers",
    Z: "Spread",
    Gamma: "Numbers | None" = None,
    offset: "Numbers" = 0,
    form: "Form" = "joseph",
) -> Filter:
    """The filter for `x ← Phi x + Gamma u + noise` and `z = A x + offset + noise`.

    Phi and Xi are (n, n), A is (b, n), Z is (b, b), and `offset` is a number or (b,). Xi and Z may
    also be functions of x: Xi is taken before the move, and Z at the prediction. The packet is
    z (b,), or `(u, z)` when Gamma (n, m) is given. A Phi that is not square changes the size of x,
    and the other matrices are then for the new size.

    >>> level = kalman_linear(Phi=1, Xi=1, A=1, Z=2)
    >>> x, P = level((0, 1), 4)
    >>> print(x, P)
    2.0 1.0

    See also: `varying`, for a model that depends on the packet.
    """
    return noises.read_through(Z, lambda Z: Linear(Phi, Xi, A, Z, Gamma, offset, form))


class Linear(Kalman):
    Z: noises.NoiseModel
    sensors: "tuple[str, ...]" = ()  # the names of z's entries and of u's, if the model has any
    inputs: "tuple[str, ...]" = ()

    def __init__(
        self,
        Phi: object,
        Xi: object,
        A: object,
        Z: object,
        Gamma: object,
        offset: object,
        form: "Form",
    ) -> None:
        if DESKTOP:
            (Phi, Xi, A, Z, Gamma, offset), names = matched_model(Phi, Xi, A, Z, Gamma, offset)
            for name, some in names.items():
                setattr(self, name, some)
        self.form, self.kind = noises.known_form(form), xp.kind(Phi, Xi, A, Z, Gamma, offset)
        self.Phi = checks.finite(checks.matrix(Phi, "Phi"), "Phi")
        if self.Phi.shape[0] != self.Phi.shape[1]:
            require_rows(Phi)
        Phi, n = self.Phi, len(self.Phi)
        because = "Phi has %d row%s" % (n, "" if n == 1 else "s")
        self.holes = False  # whether A or offset may be undefined, in the rows of gaps
        self.offset: Array | None = None
        if checks.has_no_rows(A) and noises.for_one_packet.get():
            self.A, Z = None, 1
        else:
            A = self._defined(checks.matrix(A, "A"), "A")
            self.A = checks.shaped(A, "A", (len(A), n), because)
            if not (isinstance(offset, int) and offset == 0):
                self.offset = self._defined(_offset(offset, len(A)), "offset")
        self.Gamma: Array | None = None
        if Gamma is not None:
            Gamma = checks.finite(checks.matrix(Gamma, "Gamma", None, True), "Gamma")
            self.Gamma = checks.shaped(Gamma, "Gamma", (n, Gamma.shape[1]), because)
        self.Xi = noises.NoiseModel(Xi, "Xi", form, n)
        self.Z = noises.NoiseModel(Z, "Z", form, None if self.A is None else len(self.A))
        self.is_excited = False  # which matters only beside exact sensors
        Z, Xi = self.Z.noise, self.Xi.noise
        if Z and Z.definite is not True and Xi and self.A is not None and not self.holes:
            from ...core.exact import is_excited

            self.is_excited = is_excited(Z, self.A, Xi)
        xp.freeze(Phi, self.A, self.Gamma, self.offset)
        given = {"Phi": Phi, "Xi": self.Xi.given(), "A": A, "Z": self.Z.given(), "Gamma": Gamma}
        if self.offset is not None:
            given["offset"] = self.offset
        self._recipe = ("kalman_linear", dict(given, form=form))

    def _defined(self, M: Array, name: str) -> Array:
        if noises.awaits_gaps(M):
            self.holes = True
            return M
        return checks.finite(M, name)

    def _fields(self, packet: object) -> tuple[object, ...]:
        u, z = (None, packet) if self.Gamma is None else checks.fields(packet, "(u, z)")
        if self.sensors or self.inputs:
            return by_name(u, self.inputs, "u"), by_name(z, self.sensors, "z")
        return u, z

    def _reading(self, packet: object) -> object:
        return self._fields(packet)[1]

    def _with_reading(self, packet: object, z: object = None) -> object:
        if self.Gamma is None:
            return z
        return (None if packet is None else self._fields(packet)[0], z)

    def _motion(self, state: State, packet: object, layout: Layout) -> Transition:
        Phi, Gamma, u = xp.cast(self.Phi, layout.dtype), self.Gamma, None
        if Gamma is not None:
            Gamma, u = xp.cast(Gamma, layout.dtype), self._fields(packet)[0]
        Xi = self.Xi.at(state, layout.shape, len(Phi), layout.dtype)
        return motion_by(state, Phi, Xi, Gamma, u, layout)

    def _measurement(self, state: State, packet: object, layout: Layout) -> "Measurement | None":
        if self.A is None:
            is_empty([], self._reading(packet))
            return None
        is_bare = self.Gamma is None and not self.sensors
        z = reading_by(self.A, packet if is_bare else self._fields(packet)[1], layout)
        line = self._line(state, self.A, z, layout)
        if self.offset is not None and line.offset is not None:
            line.z = z - line.offset
        return line

    def _line(self, state: State, A: Array, z: Array, layout: Layout) -> Measurement:
        Z = self.Z.at(state, layout.shape, len(z), layout.dtype, z)
        if self.is_excited is not False and self.Xi.noise:
            from ...core.exact import excited

            Xi = self.Xi.at(state, layout.shape, len(self.Phi), layout.dtype)
            Z = excited(Z, Xi, self.is_excited is True)
        offset = None if self.offset is None else xp.cast(self.offset, layout.dtype)
        if not self.holes:
            return Measurement(xp.cast(A, layout.dtype), z, Z, offset)
        from ..holes import with_holes

        return with_holes(xp.cast(A, layout.dtype), z, Z, offset)

    if TYPE_CHECKING or DESKTOP:  # a board has no smoother, and no heap to spare
        _is_linear, _is_static = True, False
        _is_fixed = property(lambda self: self.A is not None)
        _has_state_noise = property(lambda self: bool(self.Xi.function or self.Z.function))

        def _reading_shape(self, packet: object) -> "Shape | None":
            if self.A is None or self.sensors or self.inputs:
                return None
            return self.A.shape[:1] if len(self.A) > 1 else ()

        def _link(self, taken: Step) -> "Link":
            """A model that never changes need not be kept at every step."""
            before, motion, reading = Filter._link(self, taken)
            if self.A is None or not (self.Xi.noise and self.Z.noise):
                return before, motion, reading
            return before, motion and motion.push, reading.z

        def _relinked(self, link: "Link") -> "tuple[State, Transition | None, Measurement]":
            if self.A is None or not (self.Xi.noise and self.Z.noise):
                return link
            before, push, z = link
            layout = Layout(before, self.kind | xp.kind(push, z))
            state, Phi = layout.inward(before), xp.cast(self.Phi, layout.dtype)
            Xi = self.Xi.at(state, layout.shape, len(Phi), layout.dtype)
            return before, pushed(state, Phi, Xi, push), self._line(state, self.A, z, layout)


def _offset(given: object, b: int) -> Array:
    offset = xp.numbers(given, "offset")
    offset = (
        checks.flat(offset, "offset") if xp.shape(offset) else xp.full((b,), 1.0, offset) * offset
    )
    return checks.shaped(offset, "offset", (b,), "A has %d row%s" % (b, "s" * (b != 1)))
