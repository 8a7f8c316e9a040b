"""The linear filters: the model comes in the packet, or is given once."""

from ..core import forms
from ..core.arrays import NAN, Array, xp
from ..core.errors import KalmanError
from ..core.forms import State
from ..core.noise import Noise, Transition
from . import checks
from .filter import Filter, Kalman, Layout

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from ..core.innovation import Innovation


def kalman_static(Z: "Any" = None, *, form: str = "joseph") -> Filter:
    """The accumulator for a constant state x (n,) that is read as `z = A x + noise`.

    Its packet is `(A, z)`, with A (b, n) and z (b,). Z is the noise's covariance: a matrix
    (b, b), its diagonal, or one variance for all. Without Z, the packet is `(Z, A, z)`.

    >>> from functools import reduce
    >>> x, P = reduce(kalman_static(1), [([1, 0], 2), ([0, 1], 4)], ([0, 0], 1))
    >>> x
    array([1., 2.])

    See also: `kalman_dynamic`, `least_squares`, `recursive_least_squares`.
    """
    return Static(Z, form)


def kalman_dynamic(Z: "Any" = None, *, form: str = "joseph") -> Filter:
    """The accumulator for a state that moves as `x ← Phi x + Gamma u + noise`, then is read.

    Its packet is `(Xi, Phi, Gamma, u, A, z)`: the motion's noise covariance Xi (n, n), Phi
    (n, n), Gamma (n, m) and u (m,), which may both be None, A (b, n) and z (b,). Without Z
    (b, b), the packet starts with it.

    >>> x, P = kalman_dynamic(2)((0, 1), (1, 1, None, None, 1, 4))
    >>> print(x, P)
    2.0 1.0

    See also: `kalman_linear`, for a model that does not change.
    """
    return Dynamic(Z, form)


def kalman_linear(
    *, Phi: "Any", Xi: "Any", A: "Any", Z: "Any", Gamma: "Any" = None, form: str = "joseph"
) -> Filter:
    """`kalman_dynamic` with the model given once: Phi and Xi (n, n), A (b, n), Z (b, b).

    Its packet is z (b,), or `(u, z)` when Gamma (n, m) is given.

    >>> level = kalman_linear(Phi=1, Xi=1, A=1, Z=2)
    >>> x, P = level((0, 1), 4)
    >>> print(x, P)
    2.0 1.0

    See also: `varying`, for a model that depends on the packet.
    """
    return Linear(Phi, Xi, A, Z, Gamma, form)


def _motion(state: State, Phi: Array, Xi: Noise, Gamma: Array, u: "Any", at: Layout) -> Transition:
    because = "x has " + checks.entries(at.n)
    x = checks.shaped(Phi, "Phi", (at.n, at.n), because) @ state.x
    if Gamma is not None:
        u = checks.finite(checks.flat(u, "u", at.dtype), "u")
        because = "u has %s and x has %d" % (checks.entries(len(u)), at.n)
        x = x + checks.shaped(Gamma, "Gamma", (at.n, len(u)), because) @ u
    return Transition(x, Phi, checks.fitted(Xi, "Xi", at.n, "x", at.dtype))


def _reading(A: Array, z: "Any", at: Layout) -> Array:
    z = checks.reading(z, len(A), at.dtype)
    because = "z has %s and x has %d" % (checks.entries(len(z)), at.n)
    checks.shaped(A, "A", (len(z), at.n), because)
    return z


class Static(Kalman):
    _name, _layout = "kalman_static", "A, z"

    def __init__(self, Z: "Any", form: str) -> None:
        self.form, self.kind = checks.known_form(form), xp.kind(Z)
        self.Z = None if Z is None else checks.noise(Z, "Z", form)
        self._recipe = (self._name, {"Z": self.Z and self.Z.cov, "form": form})

    def _fields(self, packet: "Any") -> "Any":
        return checks.fields(packet, ("(%s)" if self.Z else "(Z, %s)") % self._layout)

    def _carried(self, state: State) -> State:
        if self.form == "information" and state._equations == "diffuse":
            state = forms.equations("information").from_ignorance(state)
        return forms.convert(state, self.form)

    def _update(self, state: State, packet: "Any", layout: Layout) -> "tuple[State, Innovation]":
        fields, dtype = self._fields(packet), layout.dtype
        A, z = fields[-2:]
        if A is None:  # as good as a row of NaN, which a gap may have
            shape = xp.shape(xp.numbers(z, "z")) or (self.Z and xp.shape(self.Z.cov)) or (1,)
            A = [[NAN] * layout.n] * shape[0]
        A = checks.matrix(A, "A", dtype)
        z = _reading(A, z, layout)
        if self.Z is None:
            noise = checks.packet_noise(fields[0], z, self.form, dtype)
        else:
            noise = checks.fitted(self.Z, "Z", len(z), "z", dtype)
        return forms.update(state, checks.outside_gaps(A, z), z, noise, self.form)

    def _blank(self, packet: "Any") -> "Any":
        return self._fields(packet)[:-1] + (None,)


class Dynamic(Static):
    _name, _layout = "kalman_dynamic", "Xi, Phi, Gamma, u, A, z"

    def _carried(self, state: State) -> State:
        return forms.convert(state, self.form)

    def _motion(self, state: State, packet: "Any", layout: Layout) -> Transition:
        Xi, Phi, Gamma, u = self._fields(packet)[-6:-2]
        dtype = layout.dtype
        if Gamma is None and u is not None:
            raise KalmanError("u is given but Gamma is None; give both, or None for both")
        if Gamma is not None:
            Gamma = checks.finite(checks.matrix(Gamma, "Gamma", dtype, True), "Gamma")
        Phi = checks.finite(checks.matrix(Phi, "Phi", dtype), "Phi")
        Xi = checks.noise(Xi, "Xi", self.form, dtype)
        return _motion(state, Phi, Xi, None if u is None else Gamma, u, layout)


class Linear(Kalman):
    def __init__(self, Phi: "Any", Xi: "Any", A: "Any", Z: "Any", Gamma: "Any", form: str) -> None:
        self.form, self.kind = checks.known_form(form), xp.kind(Phi, Xi, A, Z, Gamma)
        Phi = checks.finite(checks.matrix(Phi, "Phi"), "Phi")
        n = len(Phi)
        because = "Phi has %d row%s" % (n, "" if n == 1 else "s")
        self.Phi = checks.shaped(Phi, "Phi", (n, n), "it must be square")
        A = checks.finite(checks.matrix(A, "A"), "A")
        self.A = checks.shaped(A, "A", (len(A), n), because)
        if Gamma is not None:
            Gamma = checks.finite(checks.matrix(Gamma, "Gamma", None, True), "Gamma")
            checks.shaped(Gamma, "Gamma", (n, Gamma.shape[1]), because)
        self.Gamma = Gamma
        self.Xi = checks.fitted(checks.noise(Xi, "Xi", form), "Xi", n, "x", None)
        self.Z = checks.fitted(checks.noise(Z, "Z", form), "Z", len(A), "z", None)
        self._recipe = (
            "kalman_linear",
            {"Phi": Phi, "Xi": self.Xi.cov, "A": A, "Z": self.Z.cov, "Gamma": Gamma, "form": form},
        )

    def _fields(self, packet: "Any") -> "Any":
        return (None, packet) if self.Gamma is None else checks.fields(packet, "(u, z)")

    def _motion(self, state: State, packet: "Any", layout: Layout) -> Transition:
        Gamma = None if self.Gamma is None else xp.cast(self.Gamma, layout.dtype)
        Phi = xp.cast(self.Phi, layout.dtype)
        return _motion(state, Phi, self.Xi, Gamma, self._fields(packet)[0], layout)

    def _update(self, state: State, packet: "Any", layout: Layout) -> "tuple[State, Innovation]":
        A = xp.cast(self.A, layout.dtype)
        z = _reading(A, self._fields(packet)[1], layout)
        noise = checks.fitted(self.Z, "Z", len(z), "z", layout.dtype)
        return forms.update(state, A, z, noise, self.form)

    def _blank(self, packet: "Any") -> "Any":
        return None if self.Gamma is None else (self._fields(packet)[0], None)
