"""A filter's form and noises, checked."""

from .._arrays import checks, xp
from .._arrays.errors import KalmanError
from ..core.forms import FORMS
from ..core.noise import Noise


def known_form(form: object) -> str:
    if not isinstance(form, str) or form not in FORMS:
        raise KalmanError(
            (
                'form is %r, but the known forms are "joseph", "canonical", "simple", "sqrt" and '
                '"information"'
            )
            % (form,)
        )
    return form


def noise(value: object, name: str, form: str = "joseph", dtype: object = None) -> Noise:
    """A checked noise covariance, with its root if `form` will need one at every step."""
    cov = checks.covariance(xp.numbers(value, name, dtype), name)
    if len(xp.shape(cov)) == 2:
        variances = xp.diagonal(cov)
        if xp.decided(xp.all(cov == xp.diag(variances))) is not True:
            definite = name == "Z" and xp.decided(
                xp.all(variances > 0) & checks.pivots_stand(cov, -(xp.epsilon(cov) ** 0.75))
            )
            if FORMS[form] == "covariance":
                return Noise(cov, definite)
            from ..core.roots import square_root

            return Noise(cov, definite, square_root(cov))
        cov = xp.copy(variances)
    return Noise(cov, xp.decided(xp.all(cov > 0)) if name == "Z" else False)


def fitted(given: Noise, name: str, size: int, owner: str, dtype: object) -> Noise:
    """The noise at the size of its `owner`, x or z, and in the working precision."""
    root = None if given.root is None else xp.cast(given.root, dtype)
    return Noise(checks.sized(xp.cast(given.cov, dtype), name, size, owner), given.definite, root)
