"""The linear filters whose model comes in the packet."""

from ..._arrays import DESKTOP, NAN, checks, const, xp
from ..._arrays.errors import KalmanError
from ...core.forms import convert
from ...core.noise import Measurement, Noise, Transition
from ...core.state import State
from .. import noises
from ..filter import Filter
from ..kalman import Kalman, Layout
from . import is_empty, motion_by, reading_by, require_rows

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from ..._arrays import Shape
    from ..._arrays.basics import Spread
    from ...core.state import Form
if TYPE_CHECKING or DESKTOP:
    from ..._arrays.desktop.matching import paired


def kalman_static(Z: "Spread | None" = None, *, form: "Form" = "joseph") -> Filter:
    """The accumulator for a constant state x (n,) that is read as `z = A x + noise`.

    Its packet is `(A, z)`, with A (b, n) and z (b,). Z is the noise's covariance: a matrix
    (b, b), its diagonal, or one variance for all. Without Z, the packet is `(Z, A, z)`.

    >>> from functools import reduce
    >>> x, P = reduce(kalman_static(1), [([1, 0], 2), ([0, 1], 4)], ([0, 0], 1))
    >>> x
    array([1., 2.])

    See also: `kalman_dynamic`, `least_squares`, `recursive_least_squares`.
    """
    return noises.read_through(Z, lambda Z: StaticFilter(Z, form))


def kalman_dynamic(Z: "Spread | None" = None, *, form: "Form" = "joseph") -> Filter:
    """The accumulator for a state that moves as `x ← Phi x + Gamma u + noise`, then is read.

    Its packet is `(Xi, Phi, Gamma, u, A, z)`: the motion's noise covariance Xi (n, n), Phi
    (n, n), Gamma (n, m) and u (m,), which may both be None, A (b, n) and z (b,). Without Z
    (b, b), the packet starts with it.

    >>> x, P = kalman_dynamic(2)((0, 1), (1, 1, None, None, 1, 4))
    >>> print(x, P)
    2.0 1.0

    See also: `kalman_linear`, for a model that does not change.
    """
    return noises.read_through(Z, lambda Z: Dynamic(Z, form))


class StaticFilter(Kalman):
    _name, _layout = "kalman_static", "A, z"

    def __init__(self, Z: object, form: "Form", **more: object) -> None:
        self.form, self.kind = noises.known_form(form), xp.kind(Z)
        self.Z = None if Z is None else noises.NoiseModel(Z, "Z", form)
        self._recipe = (self._name, dict(more, Z=self.Z and self.Z.given(), form=form))

    def _fields(self, packet: object) -> tuple[object, ...]:
        packet = paired(packet) if DESKTOP else packet
        if type(packet) is tuple and len(packet) == self._layout.count(",") + (1 if self.Z else 2):
            return packet
        return checks.fields(packet, ("(%s)" if self.Z else "(Z, %s)") % self._layout)

    def _reading(self, packet: object) -> object:
        return self._fields(packet)[-1]

    def _with_reading(self, packet: object, z: object = None) -> object:
        return self._fields(packet)[:-1] + (z,)

    if TYPE_CHECKING or DESKTOP:
        _is_linear = _is_static = True
        _has_state_noise = property(lambda self: bool(self.Z and self.Z.function))

        def _reading_shape(self, packet: object) -> "Shape | None":
            A = self._fields(packet)[-2]
            shape = (0,) if A is None else xp.shape(xp.numbers(A, "A"))
            return None if 0 in shape else shape[:-1]

    def _carried(self, state: State) -> State:
        if self.form == "information" and state._provisional:
            from ...core.information import from_ignorance

            state = from_ignorance(state)
        return convert(state, self.form)

    def _measurement(self, state: State, packet: object, layout: Layout) -> "Measurement | None":
        fields, dtype = self._fields(packet), layout.dtype
        A, z = fields[-2:]
        if not getattr(A, "size", 0) and is_empty(A, z):
            return None
        if A is None:  # rows of NaN, which a gap may have
            rows = xp.shape(xp.numbers(z, "z")) or ((self.Z and self.Z.size()) or 1,)
            A = [[NAN] * layout.n] * rows[0]
        A = checks.matrix(A, "A", dtype)
        z = reading_by(A, z, layout)
        if self.Z is None:
            noise = noises.packet_noise(fields[0], z, self.form, dtype)
        else:
            noise = self.Z.at(state, layout.shape, len(z), dtype, z)
        if xp.finite(A) is xp.TRUE:
            return Measurement(A, z, noise)
        from ..holes import with_holes

        return with_holes(A, z, noise)


class Dynamic(StaticFilter):
    _name, _layout = "kalman_dynamic", "Xi, Phi, Gamma, u, A, z"
    _carried, _is_static = Kalman._carried, False

    def _packet_Z(self, packet: object) -> Noise:
        Z = xp.numbers(self._fields(packet)[0], "Z")
        return Noise(Z, xp.decided(xp.all((xp.diagonal(Z) if xp.shape(Z)[1:] else Z) != 0)))

    def _motion(self, state: State, packet: object, layout: Layout) -> Transition:
        Xi, Phi, Gamma, u = self._fields(packet)[-6:-2]
        dtype = layout.dtype
        if Gamma is None and u is not None:
            raise KalmanError("u is given but Gamma is None; give both, or None for both")
        if Gamma is not None:
            Gamma = checks.finite(checks.matrix(Gamma, "Gamma", dtype, True), "Gamma")
        given, Phi = Phi, checks.finite(checks.matrix(Phi, "Phi", dtype), "Phi")
        if Phi.shape[0] != Phi.shape[1]:
            require_rows(given)
        m = len(Phi) if Phi.shape[1] == layout.n else layout.n
        Xi = noises.fitted(noises.noise(Xi, "Xi", self.form, dtype), "Xi", m, "x", dtype)
        return motion_by(state, Phi, Xi, None if u is None else Gamma, u, layout)
