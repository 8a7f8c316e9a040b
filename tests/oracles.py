"""Random linear problems, and their answers worked out without kalfold."""

from dataclasses import dataclass, replace
from itertools import repeat
from types import SimpleNamespace

import mpmath
import numpy as np
from scipy.linalg import block_diag

import kalfold as kf


def adjoint(M):
    return np.conj(M).T


@dataclass
class Problem:
    """A constant model and its readings. Covariances are given by roots, so that ranks are exact.

    `P_root` is None for a diffuse start.
    """

    Phi: np.ndarray
    Xi_root: np.ndarray
    Gamma: np.ndarray
    A: np.ndarray
    Z_root: np.ndarray
    x: np.ndarray
    P_root: np.ndarray | None
    us: np.ndarray
    zs: np.ndarray

    @property
    def Xi(self):
        return self.Xi_root @ adjoint(self.Xi_root)

    @property
    def Z(self):
        return self.Z_root @ adjoint(self.Z_root)

    @property
    def prior(self):
        if self.P_root is None:
            return kf.diffuse(len(self.x), dtype=self.x.dtype)
        return self.x, self.P_root @ adjoint(self.P_root)

    def linear(self, form="joseph"):
        """The arguments of a driver, with the model given once."""
        model = {"Phi": self.Phi, "Xi": self.Xi, "Gamma": self.Gamma, "A": self.A, "Z": self.Z}
        return kf.kalman_linear(**model, form=form), kf.columns(self.us, self.zs), self.prior

    def dynamic(self, form="joseph"):
        """The arguments of a driver, with the model in the packet."""
        model = map(repeat, (self.Z, self.Xi, self.Phi, self.Gamma))
        packets = kf.columns(*model, self.us, repeat(self.A), self.zs)
        return kf.kalman_dynamic(form=form), packets, self.prior

    def static(self, form="joseph"):
        """The same for a state that stands still."""
        return kf.kalman_static(self.Z, form=form), kf.columns(repeat(self.A), self.zs), self.prior

    def in_units(self, states, sensors):
        """The same problem, with each component of x and z multiplied by a factor."""
        s, r = states[:, None], sensors[:, None]
        return replace(
            self,
            Phi=s * self.Phi / states,
            Xi_root=s * self.Xi_root,
            Gamma=s * self.Gamma,
            A=r * self.A / states,
            Z_root=r * self.Z_root,
            x=states * self.x,
            P_root=None if self.P_root is None else s * self.P_root,
            zs=self.zs * sensors,
        )

    def astype(self, dtype):
        return Problem(*(None if a is None else a.astype(dtype) for a in vars(self).values()))


def problem(seed, n=3, b=2, steps=6, *, gaps=0.0, is_complex=False, diffuse=False, **given):
    """A random problem with correlated noises, whose readings are drawn from its own model.

    `given` holds fields of `Problem`, or for a root its rank.
    """
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)

    def root(name, size):
        full = np.linalg.qr(draw(size, size))[0] * rng.uniform(0.5, 2, size)
        wanted = given.get(name, size)
        return full[:, :wanted] if isinstance(wanted, int) else np.asarray(wanted)

    Phi = np.asarray(given.get("Phi", root("", n) * 0.7))
    A = np.asarray(given.get("A", draw(b, n)))
    Xi, Z, P = root("Xi_root", n), root("Z_root", len(A)), root("P_root", n)
    Gamma, x, us = draw(n, 1), draw(n), draw(steps, 1)
    truth, zs = x + P @ draw(P.shape[1]), []
    for u in us:
        truth = Phi @ truth + Gamma @ u + Xi @ draw(Xi.shape[1])
        zs.append(A @ truth + Z @ draw(Z.shape[1]))
    zs = np.where(rng.random((steps, len(A))) < gaps, np.nan, zs)
    return Problem(Phi, Xi, Gamma, A, Z, x * (not diffuse), None if diffuse else P, us, zs)


class Answer(SimpleNamespace):
    """Arrays with time first, named as in a Track."""

    def __init__(self, x, P, **more):
        super().__init__(x=x, P=P, **more)


def _as_meant(number):
    """A float that lies within round-off of a short decimal stands for that decimal."""
    short = f"{number:.7g}"
    is_short = isinstance(number, float) and abs(float(short) - number) <= abs(number) * 1e-15
    return mpmath.mpf(short) if is_short else mpmath.mpmathify(number)


def lift(array):
    return np.frompyfunc(_as_meant, 1, 1)(array.astype(object))


def _whitening(D, zero):
    """Rows W and variances d, with `W D Wᴴ = diag(d)`. What earlier readings fix is left out."""
    rows, variances = [], []
    for row in lift(np.eye(len(D))):
        for earlier, variance in zip(rows, variances):
            row = row - earlier * (row @ D @ np.conj(earlier) / variance)
        if (variance := abs(row @ D @ np.conj(row))) > zero:
            rows, variances = [*rows, row], [*variances, variance]
    return np.array(rows).reshape(len(rows), len(D)), np.array(variances)


def textbook(p):
    """The filtered and smoothed answers and the log-likelihood, from 700-digit arithmetic.

    It is the filter and state smoother of Durbin and Koopman, chapter 4. A diffuse prior is
    P = 1e200 I, so a variance over 1e100 is infinite; one under 1e-150 is zero.
    """
    with mpmath.workdps(700):
        kappa, infinite, zero = (mpmath.mpf(10) ** power for power in (200, 100, -150))
        n, parts = len(p.x), 2 if np.iscomplexobj(p.zs) else 1

        def square(root):
            return lift(root) @ adjoint(lift(root)) if root.size else lift(root @ root.T)

        Phi, Gamma, A, x, identity = map(lift, (p.Phi, p.Gamma, p.A, p.x, np.eye(n)))
        Xi, Z = square(p.Xi_root), square(p.Z_root)
        P = identity * kappa if p.P_root is None else square(p.P_root)
        steps, links = [], []
        for u, z in zip(p.us, p.zs):
            ahead, spread = Phi @ x + Gamma @ lift(u), Phi @ P @ adjoint(Phi) + Xi
            seen, D = ~np.isnan(z), A @ spread @ adjoint(A) + Z
            W, d = _whitening(D[np.ix_(seen, seen)], zero)
            B, e = W @ A[seen], W @ (lift(z[seen]) - A[seen] @ ahead)
            score, information = (adjoint(B) / d) @ e, (adjoint(B) / d) @ B
            x, P = ahead + spread @ score, spread - spread @ information @ spread
            nis = sum(abs(e) ** 2 / d)
            terms = [v / kappa if v > infinite else v * mpmath.pi * 2 / parts for v in d]
            density = -(sum(map(mpmath.log, terms)) + nis) * parts / 2
            steps.append((x, P, ahead, spread, A @ ahead, D, nis, density))
            links.append((score, information))

        r, N, back = x * 0, P * 0, []
        for (_, _, ahead, spread, *_), (score, information) in zip(steps[::-1], links[::-1]):
            L = Phi @ (identity - spread @ information)
            r, N = score + adjoint(L) @ r, information + adjoint(L) @ N @ L
            x, P = ahead + spread @ r, spread - spread @ N @ spread
            back.append((x, P, A @ x, A @ P @ adjoint(A)))

        def rounded(column):
            exact = np.array(column, object)
            huge = np.where(exact.astype(complex).real < 0, -np.inf, np.inf)
            near = np.where(abs(exact) > zero, exact, 0).astype(complex)
            near = np.where(abs(exact) > infinite, huge, near)
            return near if parts == 2 else near.real

        def answer(names, rows):
            return Answer(**dict(zip(names.split(), map(rounded, zip(*rows)), strict=True)))

        filtered = answer("x P predicted_x predicted_P expected D nis log_likelihoods", steps)
        return filtered, answer("x P expected D", back[::-1]), filtered.log_likelihoods.real.sum()


def weighted(A, z, Z):
    """The least-squares solution of `z = A x + noise`, and its covariance."""
    white = np.linalg.solve(np.linalg.cholesky(Z), np.column_stack([A, z]))
    inverse = np.linalg.pinv(white[:, :-1], rcond=0)
    return inverse @ white[:, -1], inverse @ adjoint(inverse)


def trajectory(p):
    """The most probable whole trajectory, solved as one dense least-squares problem."""
    n, steps = len(p.x), len(p.zs)
    at = np.eye(n * (steps + 1)).reshape(steps + 1, n, -1)
    blocks = [] if p.P_root is None else [(at[0], *p.prior)]
    for t, (u, z) in enumerate(zip(p.us, p.zs), 1):
        seen = ~np.isnan(z)
        blocks.append((at[t] - p.Phi @ at[t - 1], p.Gamma @ u, p.Xi))
        blocks.append((p.A[seen] @ at[t], z[seen], p.Z[np.ix_(seen, seen)]))
    rows, readings, noises = zip(*blocks)
    x, P = weighted(np.vstack(rows), np.concatenate(readings), block_diag(*noises))
    return Answer(at[1:] @ x, at[1:] @ P @ at[1:].transpose(0, 2, 1))


def assert_same(found, expected, tolerance=1e-9, unit=1.0):
    """Equal x and P, in the given unit of each component, wherever the variance is finite."""
    x, P, want_x, want_P = map(np.asarray, (found.x, found.P, expected.x, expected.P))
    known = np.isfinite(np.diagonal(want_P, axis1=-2, axis2=-1))
    np.testing.assert_array_equal(np.isfinite(np.diagonal(P, axis1=-2, axis2=-1)), known)
    both = known[..., None] & known[..., None, :]
    with np.errstate(invalid="ignore"):
        x, P = x / unit, P / np.multiply.outer(unit, unit)
    np.testing.assert_allclose(x[known], want_x[known], rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(P[both], want_P[both], rtol=tolerance, atol=tolerance)
