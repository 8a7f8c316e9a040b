"""Ten models, written as they would be for filterpy and with no thought for what compiles.

Each is a function from the packet's u to the arguments of `kalman_extended`.
"""

import copy
import math
from dataclasses import dataclass
from enum import Enum
from math import atan2, cos, pi, sin, sqrt, tan
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

G = 9.81


def normalize_angle(a):
    a = a % (2 * np.pi)
    if a > np.pi:
        a -= 2 * np.pi
    return a


def residual_bearing(a, b):
    y = a - b
    y[1] = normalize_angle(y[1])
    return y


BEACONS = {3: (5.0, 10.0), 7: (10, 5), 12: (15.0, -4.5)}


def bicycle(u):
    speed, steering, beacon = u
    wheelbase, dt = 0.5, 0.1

    def move(x):
        heading, dist = x[2], speed * dt
        if abs(steering) > 0.001:
            beta, r = dist / wheelbase * tan(steering), wheelbase / tan(steering)
            dx = [
                r * (sin(heading + beta) - sin(heading)),
                r * (cos(heading) - cos(heading + beta)),
            ]
            return x + np.array([*dx, beta])
        return x + np.array([dist * cos(heading), dist * sin(heading), 0])

    def sense(x):
        px, py = BEACONS[beacon]
        return [sqrt((px - x[0]) ** 2 + (py - x[1]) ** 2), atan2(py - x[1], px - x[0]) - x[2]]

    return {"f": move, "h": sense, "Xi": 1e-4, "Z": [0.01, 1e-3], "residual": residual_bearing}


@dataclass
class Cell:
    capacity: float = 2.5 * 3600
    r0: float = 0.02
    r1: float = 0.015
    c1: float = 2400.0
    soc = np.linspace(0, 1, 101)
    ocv = 3.1 + 1.1 * soc - 0.25 * np.exp(-12 * soc) + 0.03 * np.sin(9 * soc)

    @property
    def tau(self):
        return self.r1 * self.c1

    def step(self, x, current, dt=1.0):
        efficiency = 0.98 if current < 0 else 1.0
        soc = min(max(x[0] - efficiency * current * dt / self.capacity, 0.0), 1.0)
        decay = math.exp(-dt / self.tau)
        return np.array([soc, decay * x[1] + self.r1 * (1 - decay) * current])

    def voltage(self, x, current):
        return np.interp(x[0], self.soc, self.ocv) - x[1] - self.r0 * current


CELL = Cell()


def battery(current):
    return {
        "f": lambda x: CELL.step(x, current),
        "h": lambda x: np.array([CELL.voltage(x, current)]),
        "Xi": np.diag([1e-8, 1e-7]),
        "Z": 1e-5,
    }


class Quaternion:
    def __init__(self, w, v):
        self.w, self.v = w, np.asarray(v, dtype=float)

    def __mul__(self, other):
        v = self.w * other.v + other.w * self.v + np.cross(self.v, other.v)
        return Quaternion(self.w * other.w - np.dot(self.v, other.v), v)

    def conjugate(self):
        return Quaternion(self.w, -self.v)

    @classmethod
    def from_rotation(cls, turn):
        angle = np.linalg.norm(turn)
        if angle < 1e-12:
            return cls(1.0, np.zeros(3))
        return cls(math.cos(angle / 2), turn / angle * math.sin(angle / 2))


def attitude(gyro):
    def f(x):
        q = Quaternion(x[0], x[1:4]) * Quaternion.from_rotation((gyro - x[4:]) * 0.01)
        out = np.concatenate(([q.w], q.v, x[4:]))
        out[:4] /= np.linalg.norm(out[:4])
        return out

    def h(x):
        q = Quaternion(x[0], x[1:4])
        return (q.conjugate() * Quaternion(0, [0, 0, G]) * q).v

    return {"f": f, "h": h, "Xi": 1e-7, "Z": 0.01}


def white_noise(dt, var):
    return np.array([[0.25 * dt**4, 0.5 * dt**3], [0.5 * dt**3, dt**2]]) * var


def radar(dt):
    F = np.eye(6)
    for i in range(0, 6, 2):
        F[i, i + 1] = dt

    def h(x):
        east, north, up = x[::2]
        slant = math.hypot(east, north, up)
        rate = sum(p * v for p, v in zip(x[::2], x[1::2])) / slant
        return np.array([slant, math.degrees(atan2(east, north)), math.asin(up / slant), rate])

    Xi = block_diag(*[white_noise(dt, 0.1)] * 3)
    return {"f": F.dot, "h": h, "Xi": Xi, "Z": np.diag([25, 0.01, 1e-5, 0.1])}


CONFIG = {"air": {"density": 1.225, "scale": 8500}, "substeps": 3, "sensor": [300.0, 20.0]}


def falling_body(dt):
    def derivative(s):
        density = CONFIG["air"]["density"] * np.exp(-s[0] / CONFIG["air"]["scale"])
        return np.r_[s[1], -G - 0.5 * density * s[1] * abs(s[1]) * s[2], 0]

    def f(x):
        h = dt / CONFIG["substeps"]
        for _ in range(CONFIG["substeps"]):
            x += h * derivative(x + h / 2 * derivative(x))
        return x

    def slant_range(x):
        offset, height = CONFIG["sensor"]
        return float(np.sqrt(offset**2 + (x[0] - height) ** 2))

    return {"f": f, "h": slant_range, "Xi": [0.01, 0.01, 1e-12], "Z": 4}


def slam(u):
    v, w, j = u

    def f(x):
        moved = copy.deepcopy(x)
        moved[0:3] += [v * cos(x[2]), v * sin(x[2]), w]
        return moved

    def h(x):
        delta = x[3 + 2 * j : 5 + 2 * j] - x[:2]
        return np.array([np.sqrt(delta.T @ delta), np.arctan2(delta[1], delta[0]) - x[2]])

    Xi = np.zeros((7, 7))
    np.fill_diagonal(Xi[:3, :3], 1e-4)
    return {"f": f, "h": h, "Xi": Xi, "Z": np.eye(2) * 1e-3, "residual": residual_bearing}


class Friction(Enum):
    NONE = 0
    COULOMB = 1


class Machine:
    dt = 0.01

    def advance(self, x, volts):
        return x + self.dt * np.array(self.rates(*x, volts))


class Motor(Machine):
    __slots__ = ("friction", "limit")

    def __init__(self):
        self.friction, self.limit = Friction.COULOMB, 12

    def rates(self, angle, speed, amps, volts):
        torque = 0.4 * amps - 0.02 * speed
        if self.friction is Friction.COULOMB and abs(speed) > 0.05:
            torque -= math.copysign(0.03, speed)
        return speed, torque / 0.05, (volts - 2 * amps - 0.4 * speed) / 0.5

    def advance(self, x, volts):
        return super().advance(x, np.clip(volts, -self.limit, self.limit))


MOTOR = Motor()


def motor(volts):
    return {"f": lambda x: MOTOR.advance(x, volts), "h": lambda x: x[[0, 2]], "Xi": 1e-5, "Z": 1e-4}


THERMISTOR = [2.1e-5, -4.3e-3, 0.31, 1.2]


def tanks(inflow):
    def outflow(level):
        if level <= 0:
            return 0
        return 0.02 * math.sqrt(2 * G * level)

    def f(x):
        upper, lower, heat = x.tolist()
        if inflow < 0:
            raise ValueError(f"the pump cannot run backwards, at {inflow:.2f}")
        drained = outflow(upper)
        return [upper + inflow - drained, lower + drained - outflow(lower - 1.5), 0.99 * heat + 0.2]

    def h(x):
        return np.array([x[0], x[1], np.polyval(THERMISTOR, x[2])])

    return {"f": f, "h": h, "Xi": 1e-5, "Z": 1e-3}


class Anchor(NamedTuple):
    position: np.ndarray
    delay: float = 0.0

    def range_to(self, point):
        return math.dist(self.position, point) + self.delay


ANCHORS = [Anchor(np.array([0.0, 0])), Anchor(np.array([8.0, 0]), 0.1), Anchor(np.array([4.0, 9]))]


def ultra_wideband(dt):
    def f(x):
        x = x.reshape(2, 2)
        return np.vstack([x[0] + dt * x[1], x[1]]).flatten()

    def h(x):
        ranges = np.empty(len(ANCHORS))
        for i, anchor in enumerate(ANCHORS):
            ranges[i] = anchor.range_to(x[:2])
        return ranges

    return {"f": f, "h": h, "Xi": np.diag([0, 0, 1, 1]) * dt * 0.01, "Z": 0.01}


@dataclass(frozen=True)
class Compartments:
    susceptible: float
    infected: float
    rate: float

    def after_a_day(self):
        new = self.rate * self.susceptible * self.infected
        return Compartments(self.susceptible - new, 0.9 * self.infected + new, self.rate)


REPORTED = (1.1, 1.05, 1.0, 1.0, 1.05, 0.7, 0.6)


def epidemic(day):
    def f(x):
        s = Compartments(*np.maximum(x, 0)).after_a_day()
        return np.array([s.susceptible, s.infected, s.rate], dtype=np.float64)

    def h(x):
        season = 1 + 0.1 * cos(2 * pi * day / 365)
        return math.log10(max(x[1], 1e-9) * REPORTED[int(day) % 7] * season)

    return {"f": f, "h": h, "Xi": [1e-8, 1e-9, 1e-5], "Z": 1e-3}


# Each model's first state, its uncertainty, and u at step t.
MODELS = {
    bicycle: ([2, 6, 0.3], 0.1, lambda t: (1.1, 0.1 * (t % 3), (3, 7, 12)[t % 3])),
    battery: ([0.703, 0], 0.01, lambda t: 3 * sin(t / 3)),
    attitude: ([1, 0, 0, 0, 0.01, 0, 0], 0.03, lambda t: np.array([0.5, sin(t), -0.2])),
    radar: ([900, -20, 2000, 5, 500, 1], 3, lambda t: 0.5 + t % 4 / 8),
    falling_body: ([3000, -50, 0.002], [10, 3, 1e-4], lambda t: 0.2),
    slam: ([0, 0, 3, 4, 2, -3, 5], 0.1, lambda t: (0.1, 0.05, t % 2)),
    motor: ([0, 1, 0.5], 0.05, lambda t: 15 * cos(t / 4)),
    tanks: ([1, 1.2, 15], 0.05, lambda t: 0.1),
    ultra_wideband: ([3, 3, 0.5, -0.2], 0.3, lambda t: 0.1 + t % 2 / 10),
    epidemic: ([0.98, 0.01, 0.3], [0.003, 0.001, 0.02], lambda t: t),
}
