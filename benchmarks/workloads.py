"""The models and seeded data that kalfold and its peers are all timed on."""

import numpy as np

DT = 0.1


def tracker():
    """Constant velocity in two axes, with correlated sensors: n = 4, b = 2."""
    return {
        "Phi": np.kron(np.eye(2), [[1, DT], [0, 1]]),
        "Xi": np.kron(np.eye(2), [[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]]),
        "A": np.array([[1.0, 0, 0, 0], [0, 0, 1, 0]]),
        "Z": np.array([[0.5, 0.2], [0.2, 0.8]]),
    }


def dense(n, b):
    """A stable model with no zero in any matrix."""
    rng = np.random.default_rng(n)
    Phi, G, H = rng.normal(size=(n, n)), rng.normal(size=(n, n)), rng.normal(size=(b, b))
    Phi *= 0.95 / np.abs(np.linalg.eigvals(Phi)).max()
    return {"Phi": Phi, "Xi": G @ G.T / n, "A": rng.normal(size=(b, n)), "Z": H @ H.T + np.eye(b)}


def many_sensors(b):
    """Four states, and b sensors that are independent and unequal."""
    return dense(4, 1) | {
        "A": np.random.default_rng(b).normal(size=(b, 4)),
        "Z": np.diag(np.linspace(1, 2, b)),
    }


def prior(model):
    n = len(model["Phi"])
    return np.zeros(n), 10 * np.eye(n)


def readings(model, *shape, gaps=False):
    """Readings of the given leading shape; with gaps, 5% of the rows are missing."""
    rng = np.random.default_rng(1)
    zs = rng.normal(size=(*shape, len(model["A"])))
    if gaps:
        zs[rng.random(shape) < 0.05] = np.nan
    return zs


def range_and_bearing(steps):
    """A target that circles 100 m from the origin, seen from there: Z, the prior and readings."""
    t, rng = DT * np.arange(1, steps + 1), np.random.default_rng(2)
    east, north = 100 + 20 * np.cos(t / 10), 20 * np.sin(t / 10)
    sigma = np.array([0.5, 0.01])
    zs = np.column_stack([np.hypot(east, north), np.arctan2(north, east)])
    start = np.array([120.0, 0, 0, 2]), np.eye(4)
    return np.diag(sigma**2), start, zs + sigma * rng.normal(size=zs.shape)


def local_level(steps):
    rng = np.random.default_rng(3)
    return np.cumsum(rng.normal(0, 0.5, steps)) + rng.normal(0, 2, steps)
