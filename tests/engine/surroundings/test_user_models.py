"""Models as users write them compile whole, and agree with a textbook filter in plain Python."""

import numpy as np
import pytest

import kalfold as kf
from tests.engine.differential import BEST
from tests.engine.surroundings.user_models import MODELS

pytestmark = pytest.mark.filterwarnings("error")


def flat(function, x):
    return np.ravel(function(np.array(x, float))).astype(float)


def slope(function, x, sigma):
    """By a five-point rule, whose error is far below the tolerances here."""
    columns = []
    for h in np.diag(sigma * 1e-3):
        near, far = (flat(function, x + k * h) - flat(function, x - k * h) for k in (1, 2))
        columns.append((8 * near - far) / (12 * h.sum()))
    return np.transpose(columns)


def full(cov, n):
    return cov if np.ndim(cov) == 2 else np.eye(n) * cov


def textbook(state, z, f, h, Xi, Z, residual=np.subtract):
    """One step of the extended filter, and the prediction and Jacobian that a smoother needs."""
    x, P = state[:2]
    F = slope(f, x, np.sqrt(np.diag(P)))
    x, P = flat(f, x), F @ P @ F.T + full(Xi, len(x))
    H = slope(h, x, np.sqrt(np.diag(P)))
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + full(Z, len(z)))
    return x + K @ residual(z, flat(h, x)), P - K @ H @ P, x, P, F


def assert_close(found, expected, P, tolerance):
    assert np.max(abs(found - expected) / np.sqrt(np.diagonal(P, 0, -2, -1))) < tolerance


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.__name__)
def test_model(model):
    start, sigma, control = MODELS[model]
    rng, truth, packets = np.random.default_rng(0), start, []
    expected = prior = np.array(start, float), np.eye(len(start)) * np.square(sigma)
    for u in map(control, range(25)):
        parts = model(u)
        z = flat(parts["h"], truth := flat(parts["f"], truth))
        packets.append((u, z + rng.multivariate_normal(0 * z, full(parts["Z"], len(z)))))
        expected = textbook(expected, packets[-1][1], **parts)

    step = kf.varying(lambda u: kf.kalman_extended(**model(u)))
    track = kf.scan(step, packets, prior, keep="x", engine=BEST)
    assert track.engine == BEST and "line" not in (track.reason or "")
    assert_close(track.x[-1], *expected[:2], 1e-5)
