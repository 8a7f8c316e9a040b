"""A filter's form and noises, checked."""

from .._arrays import Array, checks, column, xp
from .._arrays.errors import KalmanError
from ..core.noise import Noise
from ..core.state import COVARIANCE_FORMS, FORMS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from .._arrays.basics import DType
    from ..core.state import Form


def known_form(form: "Form") -> "Form":
    if not isinstance(form, str) or form not in FORMS:
        raise KalmanError(
            'form is %r, but the known forms are "joseph", "canonical", "simple", "sqrt" and '
            '"information"' % (form,)
        )
    return form


def noise(value: object, name: str, form: "Form" = "joseph", dtype: "DType | None" = None) -> Noise:
    """A checked noise covariance, with its root if `form` will need one at every step."""
    cov = checks.covariance(xp.numbers(value, name, dtype), name)
    if len(xp.shape(cov)) == 2:
        variances = xp.diagonal(cov)
        if xp.decided(xp.all(cov == xp.diag(variances))) is not True:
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
    root = None if given.root is None else xp.cast(given.root, dtype)
    return Noise(checks.sized(xp.cast(given.cov, dtype), name, size, owner), given.definite, root)


def packet_noise(value: object, z: Array, form: "Form", dtype: "DType") -> Noise:
    """A Z that came with its z, and may be NaN in the rows and columns of z's gaps."""
    cov, gaps = checks.sized(xp.numbers(value, "Z", dtype), "Z", len(z), "z"), xp.isnan(z)
    if cov.ndim == 1:
        cov = xp.where(gaps & xp.isnan(cov), 1, cov)
    elif cov.shape == (len(z), len(z)):
        unset = gaps & xp.isnan(xp.sum(cov + cov.T, 0))
        cov = xp.where(column(unset) | unset, xp.eye(len(z), cov), cov)
    return noise(cov, "Z", form, dtype)


class Source:
    """Xi or Z as a filter was given it: a covariance, or a function of x that returns one."""

    _holds_arrays = True

    def __init__(self, given: object, name: str, form: "Form", size: "int | None" = None) -> None:
        self.name, self.form, self.owner = name, form, "x" if name == "Xi" else "z"
        self.function = given if callable(given) else None
        self.noise = None if callable(given) else noise(given, name, form)
        if self.noise is not None:
            if size is not None:
                self.noise = fitted(self.noise, name, size, self.owner, None)
            xp.freeze(self.noise.cov)

    def given(self) -> object:
        """The argument that would make this again."""
        return self.function if self.noise is None else self.noise.cov

    def size(self) -> "int | None":
        """How many entries it is for, if it says."""
        shape = () if self.noise is None else xp.shape(self.noise.cov)
        return shape[0] if shape else None

    def at(self, x: "Callable[[], Array]", size: int, dtype: "DType") -> Noise:
        """The noise at the state `x()`."""
        found = self.noise
        if found is None:
            assert self.function is not None
            found = noise(self.function(x()), self.name, self.form, dtype)
        return fitted(found, self.name, size, self.owner, dtype)
