"""The equations of `covariance` on plain doubles, with one cheap test on each half's result.

A test passes only where `soundness` would find nothing. If it fails the half gives None, and the
state takes the careful way. A list's `sum` bounds its largest entry, and is NaN if any is.
"""

from math import isfinite

from ..._arrays import Array, const, xp
from ..._arrays.desktop import lapack
from ..._arrays.desktop.input import COMPLEX
from ..._arrays.linalg import eliminate
from ..covariance import Estimate, predict, update
from ..noise import Innovation, Noise, Transition
from ..state import State

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from ..state import Form

# A variance may grow or shrink by the first, and an update's ratios may add up to the second. Their
# product is under `soundness.max_ratio`, which is 2**31.2, and the first is under the 2**24 by
# which `UpdateCheck` itself lets a variance shrink unexamined.
_MARGIN, _GROWTH = 2.0**20, 2.0**10
_SKEW = 1e-7  # of the least pivot: a tenth of what `checks.covariance` takes for round-off
_new = tuple.__new__  # in half the time of a named tuple's own
# The P that was last made or checked needs no check, when the next step brings it back.
_made, _MOST_REMEMBERED = [b""], 1 << 16


def takes(state: State, form: "Form", kind: int) -> bool:
    """Whether it is an Estimate of flat, real doubles, and will stay one beside that `xp.kind`."""
    if type(state) is not Estimate or form not in state._forms or kind & COMPLEX:
        return False
    x, P = state
    return type(x) is type(P) is xp.ARRAY and x.dtype == P.dtype == xp.DOUBLE and x.ndim == 1


def checked(prior: "Any") -> Estimate | None:
    """A pair of plain doubles as a state, if it is finite, and P is symmetric and definite."""
    if type(prior) not in (tuple, Estimate) or len(prior) != 2 or not xp.is_plain(*prior):
        return None
    x, P = prior
    if x.ndim != 1 or not len(x) or P.shape != x.shape * 2 or not isfinite(sum(x.tolist())):
        return None
    is_made = (bits := P.tobytes()) == _made[0]
    if type(prior) is Estimate:  # which has cheap checks of its own
        return prior if is_made else None
    if is_made:
        return _new(Estimate, (x.copy(), P.copy()))
    roots = lapack.pivots(even := xp.hermitian(P)).tolist()
    if not isfinite(sum(roots)):
        return None
    is_skew = (made := even.tobytes()) != bits  # as a hand-written update leaves it
    if is_skew and not abs(P - even).max() <= min(roots) * min(roots) * _SKEW:
        return None
    _made[0] = made if P.size <= _MOST_REMEMBERED else b""
    return _new(Estimate, (x.copy(), even))


def predicted(state: State, motion: Transition | None) -> Estimate | None:
    """The prediction, if it makes no variance negative, and none far larger."""
    if motion is None:
        return _new(Estimate, (state.x.copy(), state.P.copy()))
    old, Phi, Xi = state.P, motion.Phi, (motion.Xi._plain or _Plain(motion.Xi)).cov
    if not xp.is_plain(Phi, Xi):
        return None
    P = predict(old, Phi, Xi, xp.dot)
    ratios = (P.diagonal() / old.diagonal()).tolist()
    return _new(Estimate, (motion.x, P)) if min(ratios) >= 0 and sum(ratios) <= _MARGIN else None


def updated(
    state: State, A: Array, z: Array, Z: Noise, form: "Form"
) -> tuple[State, Innovation] | None:
    """The update by noisy sensors, if x is finite and neither a variance nor a pivot shrinks far.

    D's pivots are no less than Z's, so none is lost unless `A P Aᴴ` dwarfs those.
    """
    if Z.definite is not True or (Z.cov.ndim == 1 and Z.collapses(A)):
        return None
    full = Z._plain or _Plain(Z)
    if not xp.is_plain(A, z, noise := full.cov):
        return None
    mean, old = state
    before, (last, weights) = old.diagonal(), full.last
    if not before.dot(weights if last is A else full.weights(A, Z)) <= _MARGIN:
        return None

    if (total := sum(z.tolist())) == total:
        x, P, _, _, v, D = update(mean, old, A, z, full, form, lapack.solve, xp.dot)
    elif 1 in (seen := z == z).tobytes():
        rest = Noise(noise[seen][:, seen])
        x, P, _, _, v, D = update(mean, old, A[seen], z[seen], rest, form, lapack.solve, xp.dot)
    else:
        x, P, v, D = mean.copy(), old.copy(), z[:0], noise[:0, :0]

    ratios = (P.diagonal() / before).tolist()
    if not (min(ratios) * _MARGIN >= 1 and sum(ratios) + 0 * sum(x.tolist()) <= _GROWTH):
        return None
    _made[0] = P.tobytes() if P.size <= _MOST_REMEMBERED else b""
    return _new(Estimate, (x, P)), _Innovation(state, A, z, noise, v, D)


class _Innovation(Innovation):
    """One object in place of four closures. v and D are those of the sensors that were seen."""

    def __init__(self, *parts: "Any") -> None:
        self._parts, self.size = parts, len(parts[2])

    def expected(self) -> Array:
        state, A = self._parts[:2]
        return A.dot(state.x)  # type: ignore[no-any-return]

    def v(self) -> Array:
        state, A, z, _, v, _ = self._parts
        return v if len(v) == len(z) else z - A.dot(state.x)  # type: ignore[no-any-return]

    def D(self) -> Array:
        state, A, z, noise, v, D = self._parts
        return xp.hermitian(D if len(v) == len(z) else noise + state._spread(A))

    def weigh(self) -> tuple[Array, Array, Array]:
        return lapack.weigh(*self._parts[4:])


class _Plain(Noise):
    """A noise as a matrix. The noise keeps it for the next step, unless it is large or traced."""

    last: "Any" = None, None  # a filter's own A, and its `weights`
    _scales: "Array | None" = None

    def __init__(self, noise: Noise) -> None:
        self.cov = noise.matrix()
        if xp.is_plain(self.cov) and (self.cov is noise.cov or len(self.cov) <= 64):
            noise._plain = self

    def weights(self, A: Array, Z: Noise) -> Array:
        """What turns P's variances into the sum over the sensors of `magnitude / pivot of Z`."""
        if self._scales is None:
            pivots = Z.cov if Z.cov.ndim == 1 else eliminate(Z.cov)[1]
            # Z's own variances use some of the margin. Under 2**1000, D cannot overflow.
            self._scales = 1 / (pivots - Z.variances() / _MARGIN).clip(0, 2.0**1000)
        weights: Array = self._scales.dot(A * A)
        if not A.flags.writeable:
            self.last = A, weights
        return weights
