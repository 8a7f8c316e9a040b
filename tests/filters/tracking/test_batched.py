import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

import kalfold as kf
from kalfold._engine import record
from kalfold._filters.tracking import scores

PHI, A = np.array([[1, 0.5], [0, 1]]), np.array([[1, 0], [1, 1.0]])


def motion(x):
    return [0.1 * x[0] ** 2, 0.2]


def sensor(x):
    return np.array([[1, 0.3], [0.3, 2]]) * x[0] ** 2


ONE = kf.kalman_linear(Phi=PHI, A=A, Xi=motion, Z=sensor)
STEP = kf.batched(ONE)


def tracks(count, seed=0):
    rng = np.random.default_rng(seed)
    x, roots = rng.uniform(1, 3, (count, 2)), rng.normal(size=(count, 2, 2))
    return x, roots @ roots.swapaxes(1, 2) + np.eye(2), x @ A.T + rng.normal(size=(count, 2))


def by_hand(x, P, z, readings):
    x, P = PHI @ x, PHI @ P @ PHI.T + np.diag(motion(x))
    D, seen = A @ P @ A.T + sensor(x), ~np.isnan(z)

    def nis(v):
        there = ~np.isnan(v)
        return v[there] @ np.linalg.solve(D[there][:, there], v[there])

    K = P @ A[seen].T @ np.linalg.inv(D[seen][:, seen])
    found = [nis(reading - A @ x) for reading in readings]
    return A @ x, D, found, x + K @ (z - A @ x)[seen], P - K @ A[seen] @ P


@pytest.mark.parametrize("count", [1, 3, 37])
@pytest.mark.parametrize("gap", [0, np.nan], ids=["whole readings", "partial readings"])
def test_a_frame_against_the_textbook(count, gap):
    (x, P, z), readings = tracks(count), tracks(500, 1)[2][: 500 if count > 3 else 2]
    z[1::3], z[2::5, 0], readings[1, 0] = np.nan, np.nan, gap
    given = [array.copy() for array in (x, P, z)]
    predicted = STEP.predict((x, P))
    expected, state = STEP.expect(predicted), STEP.update(predicted, z)
    nis = expected.nis(readings)[:, :9]
    wanted = zip(*[by_hand(*track, readings[:9]) for track in zip(x, P, z)])
    for found, want in zip((expected.z, expected.D, nis, *state), wanted, strict=True):
        assert_allclose(found, want, rtol=1e-11)
    assert_array_equal(STEP((x, P), z).P, state.P)
    for array, copy in zip((x, P, z), given):
        assert_array_equal(array, copy)
        assert not any(np.shares_memory(array, part) for part in (*predicted, *state))


def test_births_and_deaths_need_no_new_trace(monkeypatch):
    def frame(count):
        x, P, z = tracks(count)
        predicted = STEP.predict((x, P))
        assert STEP.expect(predicted).nis(z[:3]).shape == (count, min(count, 3))
        return STEP.update(predicted, z)

    frame(2)
    monkeypatch.setattr(record, "_record", None)
    for count in 5, 0, 1, 10_000:
        assert frame(count).P.shape == (count, 2, 2)


@pytest.mark.parametrize("z", [[], None, np.empty((0, 2))])
def test_no_tracks(z):
    state = STEP((np.empty((0, 2)), 1), z)
    assert (state.x.shape, state.P.shape) == ((0, 2), (0, 2, 2))
    assert STEP.expect(state).nis(np.ones((4, 2))).shape == (0, 4)


@pytest.mark.parametrize("dtype", [np.float32, float, complex])
def test_scores_without_machine_code(dtype, monkeypatch):
    step, z = kf.batched(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1)), np.arange(200, dtype=dtype)
    expected = step.expect((z[:, None], np.ones((200, 1, 1), dtype)))
    for native in scores._native, lambda *_: None:
        monkeypatch.setattr(scores, "_native", native)
        found = expected.nis(z[::-1])
        assert found.dtype == z.real.dtype
        assert_allclose(found, abs(z[:, None] - z[::-1]) ** 2 / 2, rtol=1e-4, atol=1e-8)


def test_no_readings():
    assert STEP.expect(tracks(3)[:2]).nis([]).shape == (3, 0)


def test_bearings_are_scored_the_short_way_round():
    model = {"f": lambda x: x, "h": lambda x: x, "residual": kf.wrapped(period=360)}
    step, state = kf.batched(kf.kalman_extended(Xi=0, Z=1, **model)), ([[179], [0]], 1)
    assert_allclose(step.expect(state).nis([-179, 2]), [[2, 177**2 / 2], [179**2 / 2, 2]])
    assert_allclose(step.update(state, [[-179], [None]]).x, [[180], [0]])


def test_a_setting_is_never_stale():
    setting = {"Z": 1.0}
    step = kf.batched(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=lambda x: setting["Z"]))
    for setting["Z"] in 1.0, 3.0:
        assert_allclose(step.update(([[0]], 1), [[4]]).x, [[4 / (1 + setting["Z"])]])


def test_a_function_that_cannot_be_traced_is_called_once_for_each_track():
    calls, double = [], CubicSpline([0, 1], [0, 2])

    def Z(x):
        calls.append(x[0])
        return double(x[0])

    step = kf.batched(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=Z))
    track = kf.scan(step, [[[4], [7]]], ([[1], [2]], 1))
    assert_allclose([track.x[0, :, 0], track.nis[0], calls], [[2, 3], [3, 5], [1, 2]])


def test_a_field_is_shared_or_has_a_row_for_each_track():
    step = kf.batched(kf.varying(lambda dt: kf.kalman_linear(Phi=1, Xi=dt, A=1, Z=1)))
    assert_allclose(step.predict(([[0], [0]], 1), (2.0, None)).variance, [[3], [3]])
    assert_allclose(step.predict(([[0], [0]], 1), ([2, 5], None)).variance, [[3], [6]])
    with pytest.raises(kf.KalmanError, match="there are 2 tracks, and an array must have a row"):
        step.predict(([[0], [0]], 1), ([2, 5, 1], None))


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("move", [np.add, lambda x, u: x + CubicSpline([0, 1], [0, 1])(u)])
def test_a_shared_array_is_whole_for_every_track(count, move):
    def blown(wind):
        return kf.kalman_extended(f=lambda x: move(x, wind), h=lambda x: x, Xi=0, Z=1)

    step, prior = kf.batched(kf.varying(blown)), (np.zeros((count, 2)), 1)
    wind = pickle.loads(pickle.dumps(kf.shared([1.0, 5.0])))
    assert_allclose(step.predict(prior, (wind, None)).x, [[1, 5]] * count)
    assert_allclose(kf.fold(step, [(wind, kf.shared([3, 3]))], prior).x, [[2, 4]] * count)


def test_a_shared_index_stays_whole():
    step = kf.batched(kf.varying(lambda k: kf.kalman_linear(Phi=1, Xi=PHI[k[0], k[1]], A=1, Z=1)))
    assert_allclose(step.predict(([[0], [0]], 1), (kf.shared([0, 1]), None)).variance, 1.5)


def test_a_batch_is_indexed_by_a_mask_and_is_still_a_pair():
    x, P, _ = tracks(2)
    batch = kf.Batch(x, P)
    assert batch[0] is x and batch[np.int64(1)] is P and len(batch[:2]) == 2
    for index in np.array([False, True]), [True, True], [1, 0], np.array([0]), []:
        assert batch[index] == kf.Batch(x[index], P[index])
    for index in [True], [2], (0, 1):
        with pytest.raises(IndexError):
            batch[index]
    assert batch[[1]].joined(([[7, 8]], 3)) == ([x[1], [7, 8]], [P[1], 3 * np.eye(2)])


def test_each_track_has_its_own_gate_and_likelihood():
    level, z, prior = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), [[[2], [99]]], ([[0], [0]], 1)
    track = kf.scan(kf.gated(kf.batched(level)), z, prior)
    assert_array_equal(track.rejected, [[False, True]])
    assert_allclose(track.log_likelihoods, [[-2.26551, 0]], atol=1e-5)
    assert_allclose(track.x, [[[1], [0]]])
    assert kf.log_likelihood(kf.batched(level), [[[2], [2]]], prior) == pytest.approx(-4.531024)


def test_single_precision_is_kept():
    step = kf.batched(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1))
    x, P = step.update((np.float32([[0]]), np.float32([[[1]]])), np.float32([[2]]))
    assert (x.dtype, P.dtype, x.item()) == (np.float32, np.float32, 1)


def test_pickles():
    x, P, z = tracks(3)
    step, state = pickle.loads(stored := pickle.dumps((STEP, STEP((x, P), z))))
    assert b"_filters" not in stored
    assert_array_equal(step(state, z).x, STEP(STEP((x, P), z), z).x)


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [(0, np.nan, "x must be finite"), (1, -np.eye(2), "P must be"), (2, np.inf, "z .*infinity")],
)
def test_an_error_names_the_track(field, value, message):
    given = tracks(11)
    given[field][6] = value
    with pytest.raises(kf.KalmanError, match="track 6: " + message):
        STEP(given[:2], given[2])


def test_a_negative_variance_names_the_function():
    step = kf.batched(kf.kalman_linear(Phi=1, Xi=lambda x: x, A=1, Z=1))
    with pytest.raises(kf.KalmanError, match="track 1: Xi must be positive semi-definite"):
        step.predict(([[1], [-1]], 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, P, z: STEP((x[0], P[0]), z), r"x has shape \(2,\), but must be \(S, n\)"),
        (lambda x, P, z: STEP((x, P[:2]), z), r"P has shape \(2, 2, 2\)"),
        (lambda x, P, z: kf.varying(lambda _: STEP)(kf.Batch(x, P[:2]), (0, z)), "P has shape"),
        (lambda x, P, z: STEP((x, P), z[:2]), "there are 3 tracks"),
        (lambda x, P, z: STEP.expect((x, P)).nis(z.T), r"must be \(M, 2\)"),
        (lambda x, P, z: STEP.expect((x, P)).nis(z * np.inf), "infinity"),
        (lambda x, P, z: kf.smooth(STEP, [z], (x, P)), "use smooth_many"),
        (lambda *_: kf.batched(STEP), "batched needs one track"),
        (lambda x, P, z: kf.Batch(x, P).joined((x[:, :1], 1)), "the tracks differ in shape"),
        (lambda *_: kf.shared("north"), "shared must hold numbers"),
        (lambda *_: kf.batched(lambda state, z: state), "one of kalfold's filters"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(kf.KalmanError, match=message):
        call(*tracks(3))


def test_mix_weighs_each_track_by_its_own_row():
    levels = kf.batched(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1))
    x, P = levels.mix([([[0], [0]], 1), ([[4], [2]], 1)], [[3, 1], [1, 1]])
    np.testing.assert_allclose([x[:, 0], P[:, 0, 0]], [[1, 1], [4, 2]])
    with pytest.raises(kf.KalmanError, match=r"weights must be \(S, K\)"):
        levels.mix([([[0], [0]], 1), ([[4]], 1)], [[3, 1], [1, 1]])


def test_a_log_density_that_is_not_gaussian():
    heavy, readings = kf.robust(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1)), [[0.5], [30]]
    want = [heavy.expect((x, 1)).log_density(readings) for x in (0, 3)]
    got = kf.batched(heavy).expect(([[0], [3]], 1)).log_density(readings)
    np.testing.assert_allclose(got, want)


def test_a_half_of_ones_own_goes_round_it():
    levels = kf.batched(kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1))

    def nearest(state, z):
        return levels.update(state, z[levels.expect(state).nis(z).argmin(1)])

    step = kf.accumulator(update=nearest, like=levels)
    assert step(([[0], [10]], 1), [[12], [50], [2]]).x.tolist() == [[1], [11]]


def test_each_part_of_a_box_trackers_frame_runs_in_lanes():
    """Just past the limit of unrolling, a part takes six times as long."""
    noises = {"Xi": lambda x: np.full(8, x[3] ** 2), "Z": lambda x: np.full(4, x[3] ** 2)}
    step = kf.batched(kf.kalman_linear(Phi=np.eye(8) + np.eye(8, k=4), A=np.eye(4, 8), **noises))
    predicted = step.predict((np.ones((2, 8)), np.tile(np.eye(8), (2, 1, 1))))
    step.expect(predicted), step.update(predicted, np.ones((2, 4)))
    kept = [known for mapped in step._runners.values() for _, (known,) in mapped._compiled.items()]
    assert [known.trace.program.unrolls for known in kept] == [True] * 3
