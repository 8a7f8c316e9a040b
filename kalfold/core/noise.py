"""A noise covariance, and the linear motion that it disturbs."""

from .arrays import Array, column_squares, gram, xp


class Noise:
    """The covariance `cov + gram(extra)`, where `cov` is a matrix or just its diagonal.

    `definite` says that no direction is free of noise, so that no reading is exact. `root` is a
    root of `cov`, if one has been worked out already.
    """

    _holds_arrays = True

    def __init__(
        self, cov: Array, definite: Array = False, root: Array = None, extra: Array = None
    ) -> None:
        self.cov, self.definite, self.root, self.extra = cov, definite, root, extra

    def plus(self, extra: Array) -> "Noise":
        """This noise and an independent one, which is given by its root or is None."""
        return Noise(self.cov, self.definite, self.root, extra)

    def matrix(self) -> Array:
        """The covariance in full."""
        cov = xp.diag(self.cov) if self.cov.ndim == 1 else self.cov
        return cov if self.extra is None else cov + gram(self.extra)

    def variances(self) -> Array:
        """The diagonal of the covariance."""
        own = self.cov if self.cov.ndim == 1 else xp.diagonal(self.cov)
        return own if self.extra is None else own + column_squares(self.extra)

    def factor(self) -> Array:
        """A root: `gram(factor())` is the covariance."""
        root = self.root
        if root is None:
            from .roots import square_root

            root = xp.diag(xp.sqrt(self.cov)) if self.cov.ndim == 1 else square_root(self.cov)
        return root if self.extra is None else xp.concatenate([root, self.extra], 0)


class Transition:
    """One step of motion: the mean moves to `x`, and errors move by `Phi` and gain `Xi`.

    `residual(a, b)` takes the place of `a - b` for states that hold angles.
    """

    def __init__(self, x: Array, Phi: Array, Xi: Noise, residual: Array = None) -> None:
        self.x, self.Phi, self.Xi, self.residual = x, Phi, Xi, residual

    def surprise(self, x: Array) -> Array:
        """How far `x` lies from the predicted mean."""
        return x - self.x if self.residual is None else self.residual(x, self.x)
