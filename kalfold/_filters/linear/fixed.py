"""The linear filter whose model is given once."""

from ..._arrays import checks, xp
from ...core import forms
from ...core.forms import State
from ...core.noise import Transition
from .. import noises
from ..base import Filter, Kalman, Layout, linear_motion, linear_reading

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from ...core.noise import Innovation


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


class Linear(Kalman):
    def __init__(self, Phi: "Any", Xi: "Any", A: "Any", Z: "Any", Gamma: "Any", form: str) -> None:
        self.form, self.kind = noises.known_form(form), xp.kind(Phi, Xi, A, Z, Gamma)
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
        self.Xi = noises.fitted(noises.noise(Xi, "Xi", form), "Xi", n, "x", None)
        self.Z = noises.fitted(noises.noise(Z, "Z", form), "Z", len(A), "z", None)
        self._recipe = (
            "kalman_linear",
            {"Phi": Phi, "Xi": self.Xi.cov, "A": A, "Z": self.Z.cov, "Gamma": Gamma, "form": form},
        )

    def _fields(self, packet: "Any") -> "Any":
        return (None, packet) if self.Gamma is None else checks.fields(packet, "(u, z)")

    def _motion(self, state: State, packet: "Any", layout: Layout) -> Transition:
        Gamma = None if self.Gamma is None else xp.cast(self.Gamma, layout.dtype)
        Phi = xp.cast(self.Phi, layout.dtype)
        return linear_motion(state, Phi, self.Xi, Gamma, self._fields(packet)[0], layout)

    def _update(self, state: State, packet: "Any", layout: Layout) -> "tuple[State, Innovation]":
        A = xp.cast(self.A, layout.dtype)
        z = linear_reading(A, self._fields(packet)[1], layout)
        noise = noises.fitted(self.Z, "Z", len(z), "z", layout.dtype)
        return forms.update(state, A, z, noise, self.form)

    def _blank(self, packet: "Any") -> "Any":
        return None if self.Gamma is None else (self._fields(packet)[0], None)
