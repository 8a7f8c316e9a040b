"""The linear filters whose model comes in the packet."""

from ..._arrays import Array, checks, column, xp
from ..._arrays.errors import KalmanError
from ...core import forms
from .. import noises
from ..base import Kalman, linear_motion, linear_reading

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from ...core.forms import State
    from ...core.noise import Innovation, Transition
    from ..base import Filter, Layout


def kalman_static(Z: "Any" = None, *, form: str = "joseph") -> "Filter":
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


def kalman_dynamic(Z: "Any" = None, *, form: str = "joseph") -> "Filter":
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


class Static(Kalman):
    _name, _layout = "kalman_static", "A, z"

    def __init__(self, Z: "Any", form: str) -> None:
        self.form, self.kind = noises.known_form(form), xp.kind(Z)
        self.Z = None if Z is None else noises.noise(Z, "Z", form)
        self._recipe = (self._name, {"Z": self.Z and self.Z.cov, "form": form})

    def _fields(self, packet: "Any") -> "Any":
        return checks.fields(packet, ("(%s)" if self.Z else "(Z, %s)") % self._layout)

    def _carried(self, state: "State") -> "State":
        if self.form == "information" and state._equations == "diffuse":
            from ...core.information import from_ignorance

            state = from_ignorance(state)
        return forms.convert(state, self.form)

    def _update(
        self, state: "State", packet: "Any", layout: "Layout"
    ) -> "tuple[State, Innovation]":
        fields, dtype = self._fields(packet), layout.dtype
        A, z = fields[-2:]
        if A is None:
            from .packet_gaps import blank_rows

            A = blank_rows(z, self.Z, layout.n)
        A = checks.matrix(A, "A", dtype)
        z = linear_reading(A, z, layout)
        if self.Z is None:
            from .packet_gaps import packet_noise

            noise = packet_noise(fields[0], z, self.form, dtype)
        else:
            noise = noises.fitted(self.Z, "Z", len(z), "z", dtype)
        A = outside_gaps(A, z)
        return forms.update(state, A, z, noise, self.form)

    def _blank(self, packet: "Any") -> "Any":
        return self._fields(packet)[:-1] + (None,)


class Dynamic(Static):
    _name, _layout = "kalman_dynamic", "Xi, Phi, Gamma, u, A, z"

    def _carried(self, state: "State") -> "State":
        return forms.convert(state, self.form)

    def _motion(self, state: "State", packet: "Any", layout: "Layout") -> "Transition":
        Xi, Phi, Gamma, u = self._fields(packet)[-6:-2]
        dtype = layout.dtype
        if Gamma is None and u is not None:
            raise KalmanError("u is given but Gamma is None; give both, or None for both")
        if Gamma is not None:
            Gamma = checks.finite(checks.matrix(Gamma, "Gamma", dtype, True), "Gamma")
        Phi = checks.finite(checks.matrix(Phi, "Phi", dtype), "Phi")
        Xi = noises.noise(Xi, "Xi", self.form, dtype)
        return linear_motion(state, Phi, Xi, None if u is None else Gamma, u, layout)


def outside_gaps(A: Array, z: Array) -> Array:
    """A, which may be NaN in the rows of z's gaps."""
    return checks.finite(xp.where(column(xp.isnan(z)) & xp.isnan(A), 0, A), "A")
