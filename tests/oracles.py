"""Random linear problems, and their answers worked out without kalfold."""

from dataclasses import dataclass, replace
from itertools import repeat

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


@dataclass
class Answer:
    x: np.ndarray
    P: np.ndarray


def lift(array):
    return np.frompyfunc(mpmath.mpmathify, 1, 1)(array.astype(object))


def textbook(p):
    """The filtered and smoothed answers and the log-likelihood, from 250-digit arithmetic.

    A diffuse prior is P = 1e80 I, and 1e-60 on a diagonal stands in for a pseudo-inverse.
    """
    with mpmath.workdps(250):
        n, kappa, jitter = len(p.x), mpmath.mpf(10) ** 80, mpmath.mpf(10) ** -60
        is_complex = np.iscomplexobj(p.zs)

        def square(root):
            return (
                lift(root) @ adjoint(lift(root)) if root.size else lift(np.zeros((len(root),) * 2))
            )

        def regular(M):
            return mpmath.matrix(M.tolist()) + mpmath.eye(len(M)) * jitter

        def inverse(M):
            return np.array((regular(M) ** -1).tolist())

        Phi, Xi, Z, x = lift(p.Phi), square(p.Xi_root), square(p.Z_root), lift(p.x)
        P = lift(np.eye(n)) * kappa if p.P_root is None else square(p.P_root)
        predicted, filtered, total = [], [], 0
        for u, z in zip(p.us, p.zs):
            x, P = Phi @ x + lift(p.Gamma) @ lift(u), Phi @ P @ adjoint(Phi) + Xi
            predicted.append((x, P))
            if (seen := ~np.isnan(z)).any():
                A = lift(p.A[seen])
                v, D = lift(z[seen]) - A @ x, A @ P @ adjoint(A) + Z[np.ix_(seen, seen)]
                weight, log_det = inverse(D), mpmath.log(abs(mpmath.det(regular(D))))
                x, P = x + P @ adjoint(A) @ weight @ v, P - P @ adjoint(A) @ weight @ A @ P
                spent = int(mpmath.nint(log_det / mpmath.log(kappa))) * (p.P_root is None)
                constant = mpmath.log(mpmath.pi * (1 if is_complex else 2)) * (len(v) - spent)
                total += (
                    constant + log_det - spent * mpmath.log(kappa) + abs(np.conj(v) @ weight @ v)
                )
            filtered.append((x, P))

        smoothed = filtered[-1:]
        for (x, P), (ahead, spread) in zip(filtered[-2::-1], predicted[:0:-1]):
            G = P @ adjoint(Phi) @ inverse(spread)
            later, doubt = smoothed[-1]
            smoothed.append((x + G @ (later - ahead), P + G @ (doubt - spread) @ adjoint(G)))

        def answer(states):
            x, P = (np.array(part).astype(complex) for part in zip(*states))
            P = np.where(abs(P) > 1e55, np.where(P.real < 0, -np.inf, np.inf), P)
            return Answer(x, P) if is_complex else Answer(x.real, P.real)

        return answer(filtered), answer(smoothed[::-1]), float(-total / (1 if is_complex else 2))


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
