"""Association against Stone Soup's values, and against a sum over every assignment."""

import pickle
from functools import reduce
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import kalfold as kf
from kalfold._filters.wrappers import assignment
from tests.embedded.exported import module
from tests.filters.crossing import forms_and_engines

Z, CLUTTER = np.array([[0.4, 0.1], [0.1, 0.6]]), {"clutter": 0.03, "detection": 0.8}
FRAME = np.array([[0.4, -0.1], [1.1, 0.8], [2.6, 1.9]])
TRACKS = np.array([[0, 0], [1.5, 0.5]]), np.array([np.eye(2), 2 * np.eye(2)])
PRIOR, SWITCH = (TRACKS[0][0], TRACKS[1][0]), [[0.9, 0.1], [0.2, 0.8]]


def walk(Xi=0.2, form="joseph"):
    return kf.kalman_linear(Phi=np.eye(2), Xi=Xi, A=np.eye(2), Z=Z, form=form)


ONE, JOINT = (kf.associating(step, **CLUTTER) for step in (walk(), kf.batched(walk())))


def plainly(step, frames, prior=PRIOR, run=kf.scan):
    return run(step, frames, prior, engine="plain")


def enumerated(odds):
    """The chances (S, M + 1) and their total, from each track's odds of a miss and of each z."""
    S, found = len(odds), np.zeros(odds.shape)
    for picks in product(range(odds.shape[1]), repeat=S):
        if len({*picks} - {0}) == np.count_nonzero(picks):
            found[range(S), picks] += odds[range(S), picks].prod()
    return found / found[0].sum(), found[0].sum()


def by_hand(x, P, frame):
    P = P + 0.2 * np.eye(2)
    odds = [
        [0.2, *[0.8 / 0.03 * multivariate_normal.pdf(z, *law) for z in frame]]
        for law in zip(x, P + Z)
    ]
    chances, total = enumerated(np.array(odds))
    rows = []
    for mean, cov, (missed, *beta) in zip(x, P, chances):
        K, v = cov @ np.linalg.inv(cov + Z), frame - mean
        spread = v.T * beta @ v - np.outer(beta @ v, beta @ v)
        rows.append((mean + K @ (beta @ v), cov - (1 - missed) * K @ cov + K @ spread @ K.T))
    return *map(np.array, zip(*rows)), np.log(total)


def test_stone_soups_values():
    """From `PDA` and `JPDA` in Stone Soup 1.9.1, with no gate, and `gm_reduce_single`."""
    x, P = ONE(PRIOR, FRAME)
    assert_allclose(x, [0.51270343715, 0.161833873782], 1e-10)
    assert_allclose(P[np.triu_indices(2)], [0.463268336804, 0.155885449872, 0.540195654666], 1e-10)
    x, P = JOINT(TRACKS, FRAME)
    assert_allclose(x, [[0.493588011211, 0.147200205951], [1.487980869058, 0.870717360017]], 1e-10)
    assert_allclose(P[:, 0], [[0.494766757084, 0.158953879856], [0.965245194073, 0.43732593076]])


@pytest.mark.costly
@forms_and_engines
def test_one_target_through_padded_frames(form, engine):
    frames = np.random.default_rng(0).normal(size=(6, 3, 2)) * 2
    frames[1, 0], frames[3], frames[4, 1] = np.nan, np.nan, 1e5
    track = kf.scan(kf.associating(walk(form=form), **CLUTTER), frames, PRIOR, engine=engine)
    assert track.engine == engine
    x, P = (part[None] for part in PRIOR)
    for t, frame in enumerate(frames):
        frame, before = frame[~np.isnan(frame[:, 0])], (x[0], P[0] + 0.2 * np.eye(2) + Z)
        x, P, total = by_hand(x, P, frame)
        assert_allclose([track.x[t], *track.P[t]], [x[0], *P[0]])
        assert_allclose(track.log_likelihoods[t], total if len(frame) else 0)
        best = max(frame, key=multivariate_normal(*before).pdf, default=np.nan)
        assert_allclose(track.innovations[t], best - before[0])


@pytest.mark.parametrize(("S", "M"), [(1, 1), (3, 0), (2, 5), (5, 2), (4, 4)])
def test_tracks_compete_for_candidates(S, M):
    rng = np.random.default_rng(S + M)
    x, P, frame = (
        rng.normal(size=(S, 2)),
        TRACKS[1][rng.integers(2, size=S)],
        rng.normal(size=(M, 2)),
    )
    x[2::2], frame[1::3] = x[2::2] + 40, frame[1::3] + 40  # a second cluster
    track, want = kf.scan(JOINT, [frame], (x, P)), by_hand(x, P, frame)
    for found, wanted in zip((*track.last, track.log_likelihood.sum()), want):
        assert_allclose(found, wanted, atol=1e-10)


@pytest.mark.parametrize("none", [[], np.empty((0, 2)), None, np.full((2, 2), np.nan)])
def test_an_empty_frame_is_a_miss_and_a_frame_of_nan_is_a_gap(none):
    score = np.log(0.2) if np.shape(none)[:1] == (0,) else 0
    for step, prior in (ONE, PRIOR), (JOINT, TRACKS):
        track = plainly(step, [none], prior)
        assert_allclose(track.P[0], prior[1] + 0.2 * np.eye(2))
        assert_allclose(track.log_likelihoods, score)
    assert JOINT((np.empty((0, 2)), 1), FRAME).P.shape == (0, 2, 2)


def test_a_certain_detection_of_one_candidate_is_the_plain_update():
    want = walk()(PRIOR, FRAME[2])
    assert_allclose(kf.associating(walk(), clutter=1, detection=1)(PRIOR, FRAME[2]).P, want.P)
    both = kf.associating(kf.batched(walk()), clutter=1, detection=1)(
        ([[0, 0], [99, 0]], 1), FRAME[2:]
    )
    assert_allclose(both.x, [want.x, [99, 0]])


def test_the_sum_is_exact_at_its_limit_and_near_beyond_it():
    rng, k = np.random.default_rng(0), assignment.MOST_EXACT
    x = rng.uniform(0, 9, (k, 2))
    odds = 3 - ((x[:, None] - x - rng.normal(size=(k, 2))) ** 2).sum(2) / 2
    exact, near = assignment._summed(odds), assignment._propagated(odds)
    assert abs(exact[0] - near[0]).max() < 0.15 and abs(exact[1] - near[1]) < 0.1 * k
    alike, terms = assignment.chances(np.zeros((k, k))), np.arange(k)
    counts = np.cumprod([1, *(k - terms) ** 2 / (terms + 1)])  # of assignments with j pairs
    assert_allclose(alike[1].sum(), np.log(counts.sum()))
    assert_allclose(alike[0], np.arange(k + 1) @ counts / counts.sum() / k**2)


def test_propagation_is_exact_on_a_chain():
    odds = np.where(
        np.eye(4, 5) + np.eye(4, 5, 1), np.random.default_rng(0).normal(size=(4, 5)) * 20, -np.inf
    )
    chances, total = enumerated(np.exp(np.column_stack([np.zeros(4), odds])))
    found = assignment._propagated(odds)
    assert_allclose(found[0], chances[:, 1:])
    assert_allclose(found[1], np.log(total))


def test_a_crowd_in_one_cluster_ends():
    x = np.column_stack([np.arange(150.0) * 3, np.zeros(150)])
    found = JOINT((x, 0.1), x + np.array([0, 0.5])).x - x
    assert abs(found[:, 0]).max() < 0.05 and (abs(found[:, 1] - 0.16) < 0.02).all()


PAIRINGS = {
    "varying": lambda wrap: (wrap(kf.varying(walk)), (0.2, FRAME)),
    "inside varying": lambda wrap: (kf.varying(lambda Xi: wrap(walk(Xi))), (0.2, FRAME)),
    "gated": lambda wrap: (wrap(kf.gated(walk())), [*FRAME, [50, 50]]),
    "inside gated": lambda wrap: (kf.gated(wrap(walk())), FRAME),
    "twins": lambda wrap: (wrap(kf.interacting([walk()] * 2, SWITCH)), FRAME),
    "pickled": lambda wrap: (pickle.loads(pickle.dumps(wrap(walk()))), FRAME),
    "unscented": lambda wrap: (wrap(kf.kalman_unscented(f=np.copy, h=np.copy, Xi=0.2, Z=Z)), FRAME),
}


@pytest.mark.parametrize("joint", [False, pytest.param(True, marks=pytest.mark.sweep)])
@pytest.mark.parametrize("name", PAIRINGS)
def test_with_the_other_wrappers(name, joint):
    def wrap(step):
        return kf.associating(kf.batched(step) if joint else step, **CLUTTER)

    if joint and name == "inside gated":
        with pytest.raises(kf.KalmanError, match="put it inside batched"):
            PAIRINGS[name](wrap)
        return
    step, packet = PAIRINGS[name](wrap)
    track = plainly(step, [packet], TRACKS if joint else PRIOR)
    x, P, total = by_hand(*(part[: 1 + joint] for part in TRACKS), FRAME)
    assert_allclose(track.x.ravel(), x.ravel())
    assert_allclose(track.P.ravel(), P.ravel())
    assert_allclose(track.log_likelihoods.sum(), total)


@pytest.mark.sweep
def test_inside_batched_the_tracks_do_not_compete():
    x, _ = kf.batched(ONE)(TRACKS, kf.shared(FRAME))
    assert_allclose(x, [[0.51270343715, 0.161833873782], [1.287635835203, 0.715193534876]])


def test_models_are_weighed_by_all_the_candidates():
    step = kf.associating(kf.interacting([walk(0.2), walk(5)], np.eye(2)), **CLUTTER)
    calm, wild = (
        by_hand(TRACKS[0][:1], TRACKS[1][:1] + more * np.eye(2), FRAME) for more in (0, 4.8)
    )
    odds = np.exp([calm[2], wild[2]])
    state = plainly(step, [FRAME]).last
    assert_allclose(state.weights, odds / odds.sum())
    assert_allclose(state.states[1].P, wild[1][0])


def test_bearings_mix_the_short_way_round():
    def compass(x):
        return (x + 180) % 360 - 180

    angles = dict.fromkeys(("residual", "state_residual"), kf.wrapped(period=360))
    model = kf.kalman_extended(
        f=compass, h=compass, Xi=0, Z=1, state_add=lambda x, dx: compass(x + dx), **angles
    )
    x, P = plainly(kf.associating(model, clutter=1e-12), [[-179, 177]], (179, 4)).last
    assert_allclose([x, P], [179, 0.8 + 1.6**2])


@pytest.mark.parametrize("models", [1, 2])
def test_smoothing_in_clutter_beats_filtering(models):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=60).cumsum() * 0.3
    frames = np.column_stack([truth + rng.normal(size=60), truth + rng.uniform(-9, 9, 60)])
    levels = [kf.kalman_linear(Phi=1, Xi=Xi, A=1, Z=1) for Xi in (0.09, 0.3)]
    step = kf.associating(kf.interacting(levels, SWITCH) if models > 1 else levels[0], clutter=0.06)
    errors = [
        np.std(plainly(step, frames, (0, 1), run).x[:, 0] - truth) for run in (kf.smooth, kf.scan)
    ]
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.sweep
def test_the_other_drivers():
    frames = [FRAME, FRAME[:1], [], np.tile(FRAME, (3, 1))]
    want = plainly(ONE, frames)
    halves = reduce(lambda state, z: ONE.update(ONE.predict(state), z), frames, PRIOR)
    many = kf.scan_many(ONE, [frames, frames[:2]], PRIOR)
    for last in halves, kf.fold(ONE, frames, PRIOR), many[0].last:
        assert_allclose(last.P, want.P[-1])
    assert_allclose(
        next(kf.fixed_lag(ONE, frames, PRIOR, lag=3)).x, plainly(ONE, frames, run=kf.smooth).x[0]
    )
    assert_allclose(kf.log_likelihood(ONE, frames, PRIOR), want.log_likelihood)
    assert_allclose(kf.forecast(ONE, 1, PRIOR).D[0], 1.2 * np.eye(2) + Z)
    assert_allclose(kf.forecast(JOINT, 1, TRACKS).D[0, 1], 2.2 * np.eye(2) + Z)
    assert_allclose(ONE.expect(PRIOR).nis(FRAME), walk().expect(PRIOR).nis(FRAME))


@pytest.mark.parametrize("near", [3, 9])
def test_a_crowded_frame(near, engine):
    random = np.random.default_rng(near)
    frames = np.concatenate(
        [random.normal(size=(4, near, 2)), random.uniform(40, 90, (4, 50, 2))], 1
    )
    frames[:, -5:] = np.nan
    frames = random.permutation(frames, axis=1)
    got, state = kf.scan(ONE, frames, PRIOR, engine=engine), [part[None] for part in PRIOR]
    for frame, x, P in zip(frames, got.x, got.P):
        state = by_hand(*state, frame[~np.isnan(frame[:, 0])])[:2]
        assert_allclose([x, *P], [state[0][0], *state[1][0]])
    if near == 3:
        assert got.engine == engine


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.associating(walk(), clutter=0), "clutter must be above 0"),
        (lambda: kf.associating(walk(), clutter=1, detection=90), "detection must be"),
        (lambda: kf.associating(kf.adaptive(walk()), clutter=1), "just x and P"),
        (lambda: kf.associating(JOINT, clutter=1), "associating needs one track"),
        (lambda: kf.interacting([ONE], [[1]]), "put associating outside"),
        (lambda: kf.robust(ONE), "put it outside"),
        (lambda: plainly(ONE, [FRAME.T]), r"must be \(M, 2\)"),
        (lambda: JOINT(TRACKS, FRAME.T), r"must be \(M, 2\)"),
        (lambda: plainly(ONE, [[[1, None]]]), "whole, or else all NaN"),
        (lambda: plainly(ONE, [[[1, np.inf]]]), "z holds infinity"),
        (lambda: JOINT(TRACKS, [[1, np.inf]]), "z holds infinity"),
        (lambda: plainly(ONE, [FRAME], kf.diffuse(2)), "not diffuse"),
        (lambda: walk().mix([PRIOR], [1, 1]), "there are 1 states"),
        (lambda: walk().mix([PRIOR] * 2, [2, -1]), "weights must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(kf.KalmanError, match=message):
        call()


def test_late_frames_and_drawn_paths():
    drifting = kf.associating(kf.varying(walk), **CLUTTER)
    late = plainly(kf.rewinding(drifting, history=1, start=0), [(0.4, FRAME[:1]), (0.2, FRAME)])
    want = plainly(ONE, [FRAME, FRAME[:1]], run=kf.smooth)
    assert_allclose(late.last.x, want.x[-1])
    paths = kf.sample(ONE, [FRAME, FRAME[:1]], PRIOR, draws=9000, seed=0, engine="plain")
    assert_allclose([paths.mean(0), paths.var(0)], [want.x, want.variance], atol=0.03)


def test_an_exported_file_takes_every_candidate():
    frame = np.random.default_rng(0).normal(size=(8, 2))
    file = module(ONE, PRIOR, frame * 0)
    x = file["estimate"](file["kalman"](file["PRIOR"], frame.tolist()))[0]
    assert_allclose(x, by_hand(*[part[None] for part in PRIOR], frame)[0][0])


@pytest.mark.parametrize("b", [1, 2])
def test_frames_of_any_size_share_one_program(b):
    rng, prior = np.random.default_rng(0), (np.zeros(b), 1)
    step = kf.associating(kf.kalman_linear(Phi=np.eye(b), Xi=0.1, A=np.eye(b), Z=1), clutter=0.01)
    frames = [
        np.vstack([rng.normal(size=(1, b)), rng.uniform(20, 50, (extra, b))])
        for extra in rng.integers(0, 15, 30)
    ]
    frames = [frame[:, 0] if b == 1 else frame for frame in frames]
    frames[3], frames[4], frames[5] = frames[3].tolist(), None, frames[5].round().astype(int)
    quick, state, engines = kf.compiled(step), prior, set()
    for frame in frames:
        state = quick(state, frame)
        engines.add(quick.engine)
    assert "plain" not in engines
    assert len(set(quick._runner._plans.programs())) == 1
    frames[7], frames[8] = [], np.concatenate([frames[8], np.full((70, b), 40.0).squeeze()])
    ours, plain = (kf.scan(step, iter(frames), prior, engine=e) for e in (None, "plain"))
    for name in "x", "P", "log_likelihoods", "innovations":
        np.testing.assert_allclose(getattr(ours, name), getattr(plain, name), 1e-10, 1e-12)


def test_many_bearings_compile():
    model = kf.kalman_extended(f=lambda x: x, h=lambda x: x, Xi=0, Z=0.01, residual=kf.wrapped())
    quick, prior = kf.compiled(kf.associating(model, clutter=1e-9)), (3.1, 0.01)
    x, _ = quick(prior, [[-3.1], *np.linspace(-1, 1, 40)[:, None]])
    assert quick.engine != "plain"
    assert x == pytest.approx(np.pi)  # halfway, the short way round


@pytest.mark.parametrize("first", [[], None, [0.5, 0.5]], ids=["empty", "gap", "flat"])
def test_the_first_frame_prepares_for_all(first):
    step = kf.associating(kf.kalman_linear(Phi=np.eye(2), Xi=1, A=np.eye(2), Z=1), clutter=0.01)
    state = step((np.zeros(2), 1), first)
    state = step(state, np.ones((3, 2)))
    assert step._runner.engine != "plain"
    assert state.x[0] > 0.5


def test_joint_association_round_a_build_that_runs_in_python():
    def run(note):
        def build(dt):
            note(dt)
            return kf.kalman_linear(Phi=1, Xi=dt, A=1, Z=1)

        step = kf.associating(kf.batched(kf.varying(build)), clutter=0.01)
        return step(([[0.0], [3.0]], 1), (0.5, [0.4, 2.5, 9])).x

    seen = []
    np.testing.assert_allclose(run(seen.append), run(abs))
    assert set(seen) == {0.5}
