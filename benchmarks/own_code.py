"""Models as their users write them, beside filterpy with hand-made Jacobians."""

import math
from functools import partial, reduce

import numpy as np

import kalfold as kf

from .timing import best, require_agreement


def noise(*shape):
    return np.random.default_rng(len(shape)).normal(size=shape)


def race(ours, theirs, tolerance, rounds=5):
    require_agreement([np.ravel(ours())], [np.ravel(theirs())], tolerance, "filterpy")
    mine, other = best(ours, theirs, rounds=rounds)
    return other / mine


def extended(x, P, Xi, Z, b):
    from filterpy.kalman import ExtendedKalmanFilter

    peer = ExtendedKalmanFilter(len(x), b)
    peer.x, peer.P, peer.Q, peer.R = np.array(x, float), P, Xi, Z
    return peer


class Car:
    """East, north, heading, speed and turn rate. A radar reads range and bearing."""

    Xi, Z, dt = np.eye(5) * 1e-4, np.diag([0.1, 1e-4]), 0.1
    prior = np.array([50.0, 20, 0.3, 5, 0.1]), np.eye(5) * 1e-3

    def move(self, x, dt=None):
        dt = self.dt if dt is None else dt
        heading, v, w = x[2], x[3], x[4]
        out = np.array(x, dtype=float)
        if abs(w) < 1e-4:
            out[0] += v * dt * math.cos(heading)
            out[1] += v * dt * math.sin(heading)
        else:
            out[0] += v / w * (math.sin(heading + w * dt) - math.sin(heading))
            out[1] += v / w * (math.cos(heading) - math.cos(heading + w * dt))
        out[2] += w * dt
        return out

    def move_jacobian(self, x):
        dt, (heading, v, w), G = self.dt, x[2:], np.eye(5)
        s, c = math.sin(heading + w * dt), math.cos(heading + w * dt)
        ds, dc = s - math.sin(heading), math.cos(heading) - c
        G[0, 2:] = -v / w * dc, ds / w, v * dt * c / w - v * ds / w**2
        G[1, 2:] = v / w * ds, dc / w, v * dt * s / w - v * dc / w**2
        G[2, 4] = dt
        return G

    def radar(self, x):
        return np.array([math.sqrt(x[0] ** 2 + x[1] ** 2), math.atan2(x[1], x[0])])

    def radar_jacobian(self, x):
        H, r = np.zeros((2, 5)), math.hypot(x[0], x[1])
        H[0, 0], H[0, 1], H[1, 0], H[1, 1] = x[0] / r, x[1] / r, -x[1] / r**2, x[0] / r**2
        return H

    def drive(self, dts):
        x, zs = self.prior[0], []
        for dt in dts:
            x = self.move(x, dt)
            zs.append(self.radar(x))
        return np.array(zs) + noise(len(dts), 2) * [0.1, 0.003]

    def with_filterpy(self, dts, zs):
        peer = extended(*self.prior, self.Xi, self.Z, 2)
        for self.dt, z in zip(dts, zs):
            F = self.move_jacobian(peer.x)
            peer.x, peer.P = self.move(peer.x), F @ peer.P @ F.T + peer.Q
            peer.update(z, self.radar_jacobian, self.radar)
        return peer.x


def car(how, jacobians=False):
    it, count = Car(), 20_000 if how == "scan" else 300
    dts = [0.1] * count if how in ("reduce", "scan") else list(np.linspace(0.05, 0.15, count))
    zs, given = it.drive(dts), {"Phi": it.move_jacobian, "A": it.radar_jacobian}
    build = partial(kf.kalman_extended, h=it.radar, Xi=it.Xi, Z=it.Z, **given if jacobians else {})
    step = build(f=it.move)

    def attribute():
        state = it.prior
        for it.dt, z in zip(dts, zs):
            state = step(state, z)
        return state.x

    def closure():
        state = it.prior
        for dt, z in zip(dts, zs):
            state = build(f=lambda x: it.move(x, dt))(state, z)  # noqa: B023
        return state.x

    ours = {
        "reduce": lambda: reduce(step, zs, it.prior).x,
        "scan": lambda: kf.scan(step, zs, it.prior).x[-1],
        "attribute": attribute,
        "closure": closure,
    }
    return race(ours[how], lambda: it.with_filterpy(dts, zs), 1e-6, 2 if how == "scan" else 5)


def car_unscented():
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    it = Car()
    zs, step = it.drive([0.1] * 300), kf.kalman_unscented(f=it.move, h=it.radar, Xi=it.Xi, Z=it.Z)

    def theirs():
        points = MerweScaledSigmaPoints(5, 1, 2, 0)
        peer = UnscentedKalmanFilter(5, 2, 0.1, it.radar, it.move, points)
        peer.x, peer.P, peer.Q, peer.R = it.prior[0].copy(), it.prior[1], it.Xi, it.Z
        for z in zs:
            peer.predict()
            peer.update(z)
        return peer.x

    # filterpy does not draw new sigma points after it adds the process noise.
    return race(lambda: reduce(step, zs, it.prior).x, theirs, 0.02)


def landmarks():
    MAP, seen = noise(40, 2) * 30, np.random.default_rng(0).integers(0, 40, 500)
    zs = np.hypot(*(MAP[seen] - [1, 2]).T) + 0.1 * noise(500)

    def distance(x, j):
        return np.hypot(MAP[j, 0] - x[0], MAP[j, 1] - x[1])

    def direction(x, j):
        return (x - MAP[j])[None] / distance(x, j)

    def theirs():
        peer = extended([0, 0], np.eye(2), np.eye(2) * 1e-4, 0.01, 1)
        for j, z in zip(seen, zs):
            peer.predict()
            peer.update(z, direction, distance, args=j, hx_args=j)
        return peer.x

    step = kf.varying(
        lambda j: kf.kalman_extended(f=lambda x: x, h=lambda x: distance(x, j), Xi=1e-4, Z=0.01)
    )
    return race(lambda: kf.scan(step, kf.columns(seen, zs), ([0, 0], 1)).x[-1], theirs, 1e-6)


def battery():
    from scipy.interpolate import CubicSpline

    charge = np.linspace(0, 1, 11)
    volts = CubicSpline(charge, 3.2 + charge - 0.3 * charge**2)
    Phi, zs = np.diag([0.9995, 0.9]), 3.8 + 0.01 * noise(300)

    def h(x):
        return np.array([volts(x[0]) - x[1]])

    def A(x):
        return np.array([[volts(x[0], 1), -1.0]])

    def theirs():
        peer = extended([0.7, 0], np.eye(2) * 0.01, np.eye(2) * 1e-6, 1e-4, 1)
        peer.F = Phi
        for z in zs:
            peer.predict()
            peer.update(z, A, h)
        return peer.x

    step = kf.kalman_extended(f=lambda x: Phi @ x, h=h, A=A, Xi=1e-6, Z=1e-4)
    return race(lambda: reduce(step, zs, ([0.7, 0], 0.01)).x, theirs, 1e-6)


ROWS = {
    ("a car with `math` and `if`, `reduce`", "filterpy"): partial(car, "reduce"),
    ("the car, with its own Jacobians", "filterpy"): partial(car, "reduce", True),
    ("the car, unscented", "filterpy"): car_unscented,
    ("the car, `scan`", "filterpy"): partial(car, "scan"),
    ("the car, dt in an attribute that changes", "filterpy"): partial(car, "attribute"),
    ("the car, dt in a new closure each packet", "filterpy"): partial(car, "closure"),
    ("`varying` over landmarks in a table", "filterpy"): landmarks,
    ("h is a scipy spline", "filterpy"): battery,
}
