"""A filter's form and noises, checked."""

from .._arrays import DESKTOP, Array, DType, Shape, checks, const, load, xp
from .._arrays.errors import KalmanError
from ..core.noise import Noise
from ..core.state import COVARIANCE_FORMS, FORMS, State
from .built import evaluated

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, TypeVar

    from ..core.state import Form

    F = TypeVar("F")

# A filter that is built for each packet mostly gets the same noises again, and checks are dear.
_recent: "dict[object, Noise]" = {}
_MOST_RECENT = 64
# Set while a filter is built for one packet, so that it may be undefined where that has gaps.
for_one_packet = xp.ContextVar("for_one_packet", default=False)


def awaits_gaps(value: Array) -> bool:
    """Whether a part of the sensors' model can be judged only beside the packet's z."""
    return for_one_packet.get() and xp.decided(xp.finite(value)) is not True


def read_through(Z: "Any", build: "Callable[[Any], F]") -> "F":
    """`build(Z)`, unless Z says that the readings are counts."""
    if not hasattr(type(Z), "_with"):
        return build(Z)
    return Z._with(build(1))  # type: ignore[no-any-return]


def known_form(form: "Form") -> "Form":
    if not isinstance(form, str) or form not in FORMS:
        raise KalmanError(
            'form is %r, but the known forms are "joseph", "canonical", "simple", "sqrt" and '
            '"information"' % (form,)
        )
    if not DESKTOP and form not in COVARIANCE_FORMS:
        for module in "core.conversions", "_filters.priors.factored", "_arrays.board.more":
            load(module)
    return form


def noise(value: object, name: str, form: "Form" = "joseph", dtype: "DType | None" = None) -> Noise:
    """A checked noise covariance, with its root if `form` will need one at every step."""
    numbers = xp.fingerprint(value)
    key = numbers, name, form, dtype
    found = None if numbers is None else _recent.get(key)
    if found is None:
        found = _checked(value, name, form, dtype)
        xp.freeze(found.cov, found.root)
        if numbers is not None:
            if len(_recent) >= _MOST_RECENT:
                _recent.clear()
            _recent[key] = found
    return found


def _checked(value: object, name: str, form: "Form", dtype: "DType | None") -> Noise:
    cov = checks.covariance(xp.numbers(value, name, dtype), name)
    if len(xp.shape(cov)) == 2:
        variances = xp.diagonal(cov)
        if xp.decided(xp.all(cov == xp.diag(variances))) is not True:
            # Z counts as singular unless its pivots keep a quarter of their digits.
            definite = name == "Z" and xp.decided(
                xp.all(variances > 0) & checks.pivots_stand(cov, -(xp.epsilon(cov) ** 0.75))
            )
            if form in COVARIANCE_FORMS:
                return Noise(cov, definite)
            from ..core.roots import square_root

            return Noise(cov, definite, square_root(cov))
        cov = xp.copy(variances)
    return Noise(cov, xp.decided(xp.all(cov > 0)) if name == "Z" else False)


def fitted(given: Noise, name: str, size: int, owner: str, dtype: "DType | None") -> Noise:
    """The noise at the size of its `owner`, x or z, and in the working precision."""
    is_sized = getattr(given.cov, "shape", ())[:1] == (size,)
    if is_sized and (dtype is None or dtype == xp.type_of(given.cov)):
        return given
    root = None if given.root is None else xp.cast(given.root, dtype)
    return Noise(checks.sized(xp.cast(given.cov, dtype), name, size, owner), given.definite, root)


def packet_noise(value: object, z: Array, form: "Form", dtype: "DType") -> Noise:
    """A Z that came with its z."""
    from .holes import filled_noise

    return noise(filled_noise(value, z, dtype), "Z", form, dtype)


def _returned(function: "Callable[[Array], object]", name: str, x: Array) -> tuple[Array]:
    return (xp.numbers(function(xp.copy(x)), name),)


class NoiseModel:
    """Xi or Z as a filter was given it: a covariance, or a function of x that returns one.

    `noise` is the covariance if it is known and checked already.
    """

    _holds_arrays = True
    _last: "tuple[object, Noise | None]" = (
        None,
        None,
    )  # a size and type, and `noise` in them

    def __init__(self, given: object, name: str, form: "Form", size: "int | None" = None) -> None:
        self.name, self.form, self.owner = name, form, "x" if name == "Xi" else "z"
        self.function = given if callable(given) else None
        self.noise: Noise | None = None
        self.unchecked: Array | None = None
        if self.function is not None:
            return
        if name == "Z" and for_one_packet.get() and awaits_gaps(xp.numbers(given, name)):
            self.unchecked = xp.numbers(given, name)
            return
        self.noise = noise(given, name, form)
        if size is not None:
            self.noise = fitted(self.noise, name, size, self.owner, None)
            xp.freeze(self.noise.cov)

    def given(self) -> object:
        """The argument that would make this again."""
        return self.function or (self.unchecked if self.noise is None else self.noise.cov)

    def size(self) -> "int | None":
        """How many entries it is for, if it says."""
        cov = self.unchecked if self.noise is None else self.noise.cov
        shape = () if cov is None else xp.shape(cov)
        return shape[0] if shape else None

    def at(
        self, state: State, shape: Shape, size: int, dtype: DType, z: "Array | None" = None
    ) -> Noise:
        """The noise at an x that the user gave that shape. It may be undefined where z has gaps."""
        asked, found = self._last
        if found is not None and asked == (size, dtype):
            return found
        if self.noise is not None:
            found = fitted(self.noise, self.name, size, self.owner, dtype)
            if DESKTOP and xp.is_plain(found.cov, self.noise.cov):
                xp.freeze(found.cov)
                self._last = (size, dtype), found
            return found
        value = self.unchecked
        if self.function is not None:
            value = evaluated(_returned, self.function, self.name, xp.reshape(state.x, shape))[0]
        if z is not None:
            return packet_noise(value, z, self.form, dtype)
        return fitted(noise(value, self.name, self.form, dtype), self.name, size, self.owner, dtype)
