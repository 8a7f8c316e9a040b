"""A frame of a box tracker beside hand-batched numpy, and the IMM beside filterpy's."""

import time
from functools import partial

import numpy as np

import kalfold as kf

PHI, A = np.eye(8) + np.eye(8, k=4), np.eye(4, 8)
MOTION = np.repeat([1 / 20, 1 / 160], 4)  # standard deviations, in heights of the box
SENSOR = np.full(4, 1 / 20)


def race(ours, theirs, seconds=0.1):
    """Their best time over ours, once they are seen to agree."""
    for got, want in zip(ours(), theirs(), strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-7, atol=1e-7)

    def best(call):
        times, end = [], time.perf_counter() + seconds
        while len(times) < 2 or time.perf_counter() < end:
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
        return min(times)

    return best(theirs) / best(ours)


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

    return race(ours, by_hand)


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


ROWS = {
    **{f"20 frame of {S} tracks": (partial(frame, S), 3) for S in (1, 10, 100, 1000, 10_000)},
    "20 IMM of three models, scan": (manoeuvres, 20),
}

if __name__ == "__main__":
    for name, (row, aim) in ROWS.items():
        print(f"{name:32} {row():8.3g}   aim {aim}", flush=True)
