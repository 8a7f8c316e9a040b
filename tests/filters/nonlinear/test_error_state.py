"""`state_add`, with attitude as a quaternion (scalar last) and a gyroscope's bias."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import kalfold as kf
from scripts.runtimes import MissingError
from tests.embedded.exported import fold_exported
from tests.support import NATIVE

XI, Z = np.repeat([1e-5, 1e-9], 3), 0.1**2
PRIOR = np.eye(7)[3], np.repeat([0.1, 1e-4], 3)


def times(p, q):
    return np.append(
        p[3] * q[:3] + q[3] * p[:3] + np.cross(p[:3], q[:3]), p[3] * q[3] - p[:3] @ q[:3]
    )


def add(x, dx):
    angle = np.linalg.norm(dx[:3])
    if angle < 1e-8:  # as people write it, though this arm has no slope
        return np.concatenate([x[:4], x[4:] + dx[3:]])
    turn = np.append(np.sin(angle / 2) * dx[:3] / angle, np.cos(angle / 2))
    return np.concatenate([times(x[:4], turn), x[4:] + dx[3:]])


def less(a, b):
    q = times(b[:4] * [-1, -1, -1, 1], a[:4])
    sine = np.linalg.norm(q[:3])
    scale = 2 if sine < 1e-12 else 2 * np.arctan2(sine, q[3]) / sine
    return np.concatenate([q[:3] * scale, a[4:] - b[4:]])


def up(q):
    x, y, z, w = q[:4]
    return np.array([2 * (x * z - w * y), 2 * (y * z + w * x), w * w - x * x - y * y + z * z])


def scipy_add(x, dx):
    turned = Rotation.from_quat(x[:4]) * Rotation.from_rotvec(dx[:3])
    return np.concatenate([turned.as_quat(), x[4:] + dx[3:]])


def scipy_less(a, b):
    turn = Rotation.from_quat(b[:4]).inv() * Rotation.from_quat(a[:4])
    return np.concatenate([turn.as_rotvec(), a[4:] - b[4:]])


def scipy_up(x):
    return Rotation.from_quat(x[:4]).inv().apply([0, 0, 1])


def attitude(add=add, less=less, h=up, build=kf.kalman_extended, **options):
    def model(u):
        dt, rates = u

        def f(x):
            return add(x, np.concatenate([(rates - x[4:]) * dt, np.zeros(3)]))

        return build(f=f, h=h, Xi=XI * dt, Z=Z, state_add=add, state_residual=less, **options)

    return kf.varying(model)


WITH_SCIPY = scipy_add, scipy_less, scipy_up


def tumble(steps=12, dt=0.1):
    rng = np.random.default_rng(0)
    truth, packets = Rotation.from_rotvec([0.3, -0.2, 0]), []
    for rates in rng.normal(size=(steps, 3)):
        truth = truth * Rotation.from_rotvec(rates * dt)
        packets.append(((dt, rates + 0.01), up(truth.as_quat()) + rng.normal(0, 0.1, 3)))
    packets[3][1][:] = np.nan
    return packets


def skew(v):
    return np.cross(np.eye(3), v)


def right_jacobian(v):
    angle, S = max(np.linalg.norm(v), 1e-4), skew(v)
    return (
        np.eye(3) - (1 - np.cos(angle)) / angle**2 * S + (angle - np.sin(angle)) / angle**3 * S @ S
    )


def reset(dx):
    G = np.eye(6)
    G[:3, :3] = right_jacobian(dx[:3])
    return G


def by_hand(packets):
    """The multiplicative filter and its smoother, with the Jacobians written out."""
    x, P, filtered, moves = PRIOR[0], np.diag(PRIOR[1]), [], []
    for (dt, rates), z in packets:
        turn, Phi = (rates - x[4:]) * dt, np.eye(6)
        Phi[:3] = np.c_[Rotation.from_rotvec(turn).as_matrix().T, -dt * right_jacobian(turn)]
        x, P = scipy_add(x, np.r_[turn, 0, 0, 0]), Phi @ P @ Phi.T + np.diag(XI * dt)
        moves.append((x, P, Phi))
        if not np.isnan(z).any():
            A = np.c_[skew(up(x)), np.zeros((3, 3))]
            K = P @ A.T @ np.linalg.inv(A @ P @ A.T + Z * np.eye(3))
            dx = K @ (z - up(x))
            x, P = scipy_add(x, dx), reset(dx) @ (P - K @ A @ P) @ reset(dx).T
        filtered.append((x, P))
    smoothed = filtered[-1:]
    for (x, P), (ahead, wider, Phi) in zip(filtered[-2::-1], moves[::-1]):
        gain, error = P @ Phi.T @ np.linalg.inv(wider), scipy_less(smoothed[0][0], ahead)
        dx, back = gain @ error, np.linalg.inv(reset(error))
        P = P + gain @ (back @ smoothed[0][1] @ back.T - wider) @ gain.T
        smoothed.insert(0, (scipy_add(x, dx), reset(dx) @ P @ reset(dx).T))
    return filtered, smoothed


def assert_same(track, states, atol=1e-9):
    assert_allclose(track.x, [x for x, _ in states], rtol=0, atol=atol)
    assert_allclose(track.P, [P for _, P in states], rtol=0, atol=atol)


@pytest.mark.costly
@pytest.mark.parametrize("functions", [(), WITH_SCIPY], ids=["numpy", "scipy"])
def test_the_filter_is_the_one_by_hand_and_compiles_whole(functions):
    track = kf.scan(attitude(*functions), tumble(), PRIOR, engine="python")
    assert (track.engine, track.reason) == ("python", 'engine="python" was asked for')
    assert_same(track, by_hand(tumble())[0])


@pytest.mark.sweep
@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_the_smoother_is_the_one_by_hand(form):
    track = kf.smooth(attitude(*WITH_SCIPY, form=form), tumble(), PRIOR, engine="plain")
    assert_same(track, by_hand(tumble())[1])


@pytest.mark.sweep
@pytest.mark.parametrize("functions", [(), WITH_SCIPY], ids=["numpy", "scipy"])
def test_it_exports_to_c(functions, tmp_path):
    try:
        messages, states = fold_exported("c", tmp_path, attitude(*functions), tumble(), PRIOR)
    except MissingError as error:
        pytest.skip(str(error))
    assert not any(messages)
    assert_allclose(states, [np.append(*state) for state in by_hand(tumble())[0]], atol=1e-9)


@pytest.mark.sweep
def test_by_differences():
    def opaque(function):
        return np.vectorize(function, signature="(n),(m)->(k)")

    track = kf.smooth(attitude(opaque(add), opaque(less)), tumble(), PRIOR, engine="plain")
    assert_same(track, by_hand(tumble())[1], 1e-7)


@pytest.mark.sweep
def test_the_unscented_filter_is_near_it_while_p_is_narrow():
    step, packets = attitude(build=kf.kalman_unscented, alpha=1e-3), tumble()[:3]
    track = kf.scan(step, packets, (PRIOR[0], PRIOR[1] * 1e-3), engine="plain")
    wanted = kf.scan(attitude(), packets, (PRIOR[0], PRIOR[1] * 1e-3), engine="plain")
    assert_allclose(track.x, wanted.x, atol=1e-6)
    assert_allclose(track.P, wanted.P, atol=1e-8)


def test_iterations_find_the_attitude_from_far_away():
    z = up(Rotation.from_rotvec([1, 0.5, 0]).as_quat())
    for iterations, low, high in (1, 0.1, 1), (6, 0, 1e-6):
        step, prior = attitude(*WITH_SCIPY, iterations=iterations), (PRIOR[0], 1e5)
        x, _ = kf.fold(step, [((0, np.zeros(3)), z)], prior, engine="plain")
        assert low < np.linalg.norm(up(x) - z) < high


@pytest.mark.sweep
@NATIVE
def test_a_real_recording_against_imufusion(reference_data):
    imufusion = pytest.importorskip("imufusion")
    data = np.loadtxt(reference_data / "imu/sensor_data.csv", delimiter=",", skiprows=1)
    dt, degrees, force = kf.intervals(data[:, 0]), data[:, 1:4].copy(), data[:, 4:7].copy()
    peer, theirs = imufusion.Ahrs(), []
    for step, rates, z in zip(dt, degrees, force):
        peer.set_sample_period(step or 0.01)
        peer.update_no_magnetometer(rates, z)
        theirs.append(np.array(peer.get_gravity()))

    packets = list(zip(zip(dt, np.radians(degrees)), force))
    track = kf.scan(kf.gated(attitude()), packets, PRIOR)
    assert track.engine == "native"
    assert_allclose(np.linalg.norm(track.x[:, :4], axis=1), 1, rtol=1e-12)
    cosines = np.sum(up(track.x.T).T * theirs, 1) / np.linalg.norm(theirs, axis=1)
    apart = np.degrees(np.arccos(np.minimum(cosines, 1)))
    # A spin adds 0.8 g sideways, which the gate refuses and the peer follows, and then forgets.
    spin = (data[:, 0] > 65) & (data[:, 0] < 80)
    assert np.median(apart) < 0.3 and apart[~spin].max() < 1.5
    assert np.degrees(np.arccos(np.array(theirs)[:, 2].min())) > 45  # it was tilted far

    kept = [(u, z * np.nan if refused else z) for (u, z), refused in zip(packets, track.rejected)]
    assert_same(track, by_hand(kept)[0], 1e-7)


@pytest.mark.parametrize(
    ("options", "prior", "message"),
    [
        ({"less": None}, PRIOR, "state_add needs state_residual"),
        ({"form": "information"}, PRIOR, 'use form="sqrt"'),
        ({}, (PRIOR[0], np.eye(7)), "P is for 7 entries, but state_residual returns 6"),
        ({"add": lambda x, dx: dx}, PRIOR, r"result of state_add has shape \(6,\)"),
        ({"build": kf.kalman_unscented}, (PRIOR[0], 9), "lower alpha"),
    ],
)
def test_bad_input(options, prior, message):
    with pytest.raises(kf.KalmanError, match=message):
        kf.fold(attitude(**options), tumble(), prior, engine="plain")
