"""A frame of a box tracker, the IMM, clutter and attitude, each beside what a user would write."""

from functools import partial, reduce

import numpy as np

import kalfold as kf

from .timing import best, require_agreement

PHI, A = np.eye(8) + np.eye(8, k=4), np.eye(4, 8)
MOTION = np.repeat([1 / 20, 1 / 160], 4)  # standard deviations, in heights of the box
SENSOR = np.full(4, 1 / 20)


def race(ours, theirs, rounds=5):
    """Their best time over ours, once they are seen to agree."""
    require_agreement(ours(), theirs(), 1e-7, "the peer")
    mine, other = best(ours, theirs, rounds=rounds)
    return other / mine


def frame(tracks, detections=100):
    """Predict, score every detection against every track, and update nine tracks in ten."""
    rng = np.random.default_rng(0)
    x = np.hstack([rng.uniform(50, 500, (tracks, 4)), rng.normal(size=(tracks, 4))])
    roots = rng.normal(size=(tracks, 8, 8))
    P, boxes = roots @ roots.swapaxes(1, 2) + np.eye(8), rng.uniform(50, 500, (detections, 4))
    z, matched = x[:, :4] + rng.normal(size=(tracks, 4)), np.arange(tracks) % 10 != 9
    z[~matched] = np.nan
    step = kf.batched(
        kf.kalman_linear(
            Phi=PHI, A=A, Xi=lambda x: (MOTION * x[3]) ** 2, Z=lambda x: (SENSOR * x[3]) ** 2
        )
    )

    def ours():
        predicted = step.predict((x, P))
        return step.expect(predicted).nis(boxes), *step.update(predicted, z)

    def by_hand():
        mean, cov = x @ PHI.T, PHI @ P @ PHI.T
        cov[:, range(8), range(8)] += (MOTION * x[:, 3:4]) ** 2
        D = cov[:, :4, :4].copy()
        D[:, range(4), range(4)] += (SENSOR * mean[:, 3:4]) ** 2
        inverse, v = np.linalg.inv(D), boxes - mean[:, None, :4]
        nis = np.einsum("smb,smb->sm", v @ inverse, v)
        K = cov[matched, :, :4] @ inverse[matched]
        mean[matched] += (K @ (z[matched] - mean[matched, :4])[..., None])[..., 0]
        cov[matched] -= K @ cov[matched, :4]
        return nis, mean, cov

    return race(ours, by_hand, min(1000, 100_000 // tracks))


def manoeuvres():
    """Three constant-velocity models, from calm to wild, over 500 readings."""
    from filterpy.kalman import IMMEstimator, KalmanFilter

    Phi, Xi = (np.kron(np.eye(2), M) for M in ([[1, 1], [0, 1]], [[1 / 3, 1 / 2], [1 / 2, 1]]))
    models = [
        {"Phi": Phi, "Xi": Xi * q, "A": np.eye(4)[::2], "Z": np.eye(2)} for q in (0.01, 1, 100)
    ]
    transition, prior = np.eye(3) * 0.85 + 0.05, (np.zeros(4), np.eye(4))
    zs = np.random.default_rng(0).normal(size=(500, 2)).cumsum(0)
    step = kf.interacting([kf.kalman_linear(**model) for model in models], transition)

    def ours():
        track = kf.scan(step, zs, prior)
        return track.x[-1], track.P[-1], track.weights[-1]

    def theirs():
        filters = [KalmanFilter(4, 2) for _ in models]
        for k, model in zip(filters, models, strict=True):
            (k.x, k.P), (k.F, k.Q, k.H, k.R) = prior, model.values()
        peer = IMMEstimator(filters, np.ones(3), transition)
        for z in zs:
            peer.predict()
            peer.update(z)
        return peer.x, peer.P, peer.mu

    return race(ours, theirs)


def clutter(is_padded):
    """One target among about ten false candidates a frame, over 500 frames."""
    rng, Phi, A = np.random.default_rng(0), np.eye(4) + np.eye(4, k=2), np.eye(2, 4)
    density, prior = 10 / 100**2, (np.zeros(4), np.eye(4))
    false = [rng.uniform(-50, 50, (count, 2)) for count in rng.poisson(10, 500)]
    frames = [np.vstack([rng.normal(size=2), rows]) for rows in false]
    padded = np.full((len(frames), max(map(len, frames)), 2), np.nan)
    for rows, frame in zip(padded, frames, strict=True):
        rows[: len(frame)] = frame
    step = kf.associating(kf.kalman_linear(Phi=Phi, Xi=0.01, A=A, Z=1), clutter=density)

    def by_hand():
        x, P = prior
        for z in frames:
            x, P = Phi @ x, Phi @ P @ Phi.T + 0.01 * np.eye(4)
            D, v = P[:2, :2] + np.eye(2), z - x[:2]
            K, odds = (
                P[:, :2] @ np.linalg.inv(D),
                np.exp(-(v.T * np.linalg.solve(D, v.T)).sum(0) / 2),
            )
            odds *= 0.9 / density / (2 * np.pi * np.linalg.det(D) ** 0.5)
            mean = (beta := odds / (odds.sum() + 0.1)) @ v
            spread = v.T * beta @ v - np.outer(mean, mean) - beta.sum() * D
            x, P = x + K @ mean, P + K @ spread @ K.T
        return x, P

    if is_padded:
        return race(lambda: kf.fold(step, padded, prior), by_hand)
    return race(lambda: reduce(step, frames, prior), by_hand, 3)


def attitude(driver):
    """A gyro-bias filter written with scipy's Rotation. By hand, its Jacobians are written out."""
    from scipy.spatial.transform import Rotation

    rng, dt, Z = np.random.default_rng(0), 0.01, 0.05**2
    Xi, prior = np.repeat([1e-6, 1e-9], 3) * dt, (np.eye(7)[3], np.diag(np.repeat([0.1, 1e-3], 3)))
    packets = list(zip(rng.normal(0, 0.3, (300, 3)), rng.normal([0, 0, 1], 0.05, (300, 3))))

    def add(x, dx):
        turned = Rotation.from_quat(x[:4]) * Rotation.from_rotvec(dx[:3])
        return np.concatenate([turned.as_quat(), x[4:] + dx[3:]])

    def less(a, b):
        turn = Rotation.from_quat(b[:4]).inv() * Rotation.from_quat(a[:4])
        return np.concatenate([turn.as_rotvec(), a[4:] - b[4:]])

    step = kf.varying(
        lambda rates: kf.kalman_extended(
            f=lambda x: add(x, np.concatenate([(rates - x[4:]) * dt, np.zeros(3)])),
            h=lambda x: Rotation.from_quat(x[:4]).inv().apply([0, 0, 1]),
            Xi=Xi,
            Z=Z,
            state_add=add,
            state_residual=less,
        )
    )

    def skew(v):
        return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])

    def right_jacobian(v):
        angle, S = max(np.linalg.norm(v), 1e-4), skew(v)
        bend = (angle - np.sin(angle)) / angle**3
        return np.eye(3) - (1 - np.cos(angle)) / angle**2 * S + bend * S @ S

    def by_hand():
        turned, bias, P = Rotation.identity(), np.zeros(3), prior[1]
        Phi, A, G = np.eye(6), np.zeros((3, 6)), np.eye(6)
        for rates, z in packets:
            turn = Rotation.from_rotvec(vector := (rates - bias) * dt)
            Phi[:3, :3], Phi[:3, 3:] = turn.as_matrix().T, -dt * right_jacobian(vector)
            turned, P = turned * turn, Phi @ P @ Phi.T + np.diag(Xi)
            A[:, :3] = skew(up := turned.as_matrix()[2])
            K = np.linalg.solve(A @ P @ A.T + Z * np.eye(3), A @ P).T
            dx = K @ (z - up)
            G[:3, :3] = right_jacobian(dx[:3])
            turned, bias = turned * Rotation.from_rotvec(dx[:3]), bias + dx[3:]
            P = G @ (P - K @ A @ P) @ G.T
        return np.concatenate([turned.as_quat(), bias]), P

    return race(lambda: driver(step, packets, prior), by_hand)


ROWS = {
    **{
        (f"a frame of {S:,} track{'s' * (S > 1)}", "batched numpy"): partial(frame, S)
        for S in (1, 10, 100, 1000, 10_000)
    },
    ("`scan`, IMM of three models", "filterpy"): manoeuvres,
    ("`fold`, one track in clutter, frames padded to one array", "numpy"): partial(clutter, True),
    ("`reduce`, the same, frames of changing size", "numpy"): partial(clutter, False),
    ("`reduce`, attitude with `Rotation`", "numpy and scipy"): partial(attitude, reduce),
    ("`fold`, attitude with `Rotation`", "numpy and scipy"): partial(attitude, kf.fold),
}
