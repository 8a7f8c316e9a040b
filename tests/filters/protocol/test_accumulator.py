"""A filter that a user writes is held against the same filter in plain numpy."""

import math
import pickle
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import kalfold as kf
from tests.embedded.exported import module

Phi, Xi, A = np.array([[1.0, 1], [0, 1]]), np.eye(2) * 0.01, np.array([[1.0, 0]])
PRIOR = np.zeros(2), np.eye(2)
ZS = np.array([1.0, 2.1, np.nan, 40, 5.2, 5.8, np.nan, -9, 9.0, 10.1])
ENGINES = pytest.mark.parametrize("engine", ["plain", "python", "native"])
LINEAR = kf.kalman_linear(Phi=Phi, Xi=Xi, A=A, Z=1)


def textbook_update(state, z, Z=1.0):
    x, P = state
    K = P @ A.T / (A @ P @ A.T + Z)
    return x + K @ (z - A @ x), P - K @ A @ P


def textbook_predict(state, z=None, fade=1.0):
    x, P = state
    return Phi @ x, fade * Phi @ P @ Phi.T + Xi


def textbook_expect(state, z):
    return kf.Expected(A @ state.x, A @ state.P @ A.T + 1)


def huber_by_hand(state, z):
    x, P = state
    return textbook_update(state, z, max(1, (z - x[0]) ** 2 / (P[0, 0] + 1) / 1.345**2))


def fading_predict(state, z=None):
    return textbook_predict(state, z, 1.1)


def huber(Z=1.0, form="joseph"):
    plain = kf.kalman_linear(Phi=Phi, Xi=Xi, A=A, Z=Z, form=form)

    def update(state, z):
        far = plain.expect(state).nis(z) / 1.345**2
        wider = kf.kalman_linear(Phi=Phi, Xi=Xi, A=A, Z=Z * max(1, far), form=form)
        return wider.update(state, z)

    return kf.accumulator(update=update, like=plain)


def reference(predict, update, zs=ZS, prior=PRIOR):
    """The filtered and smoothed states, and the log-likelihood."""
    state, moved, filtered, total = prior, [], [], 0.0
    for z in zs:
        moved.append(state := predict(state))
        if not math.isnan(z):
            total += multivariate_normal(state[0][0], state[1][0, 0] + 1).logpdf(z)
            state = update(state, z)
        filtered.append(state)
    smoothed = [state]
    for (x, P), (ahead, wider) in zip(filtered[-2::-1], moved[::-1]):
        G, (later, narrower) = P @ Phi.T @ np.linalg.inv(wider), smoothed[-1]
        smoothed.append((x + G @ (later - ahead), P + G @ (narrower - wider) @ G.T))
    return *[list(map(np.array, zip(*states))) for states in (filtered, smoothed[::-1])], total


HUBER, FADING = (textbook_predict, huber_by_hand), (fading_predict, textbook_update)
FILTERS = {
    "an update": (huber(), HUBER),
    "an update in the sqrt form": (huber(form="sqrt"), HUBER),
    "an update in the information form": (huber(form="information"), HUBER),
    "a predict": (kf.accumulator(predict=fading_predict, like=LINEAR), FADING),
    "a predict in the sqrt form": (
        kf.accumulator(
            predict=fading_predict, like=kf.kalman_linear(Phi=Phi, Xi=0, A=A, Z=1, form="sqrt")
        ),
        FADING,
    ),
    "all three": (
        kf.accumulator(predict=fading_predict, update=textbook_update, expect=textbook_expect),
        FADING,
    ),
    "one round another": (
        kf.accumulator(predict=fading_predict, like=huber()),
        (fading_predict, huber_by_hand),
    ),
}
EACH = pytest.mark.parametrize(("step", "halves"), FILTERS.values(), ids=FILTERS)


def assert_states(found, want):
    assert_allclose(found.x, want[0], 1e-8, 1e-10)
    assert_allclose(found.P, want[1], 1e-8, 1e-10)


@ENGINES
@EACH
def test_it_scans_smooths_and_scores(step, halves, engine):
    filtered, smoothed, total = reference(*halves)
    track = kf.scan(step, ZS, PRIOR, engine=engine)
    assert track.engine == engine, track.reason
    assert_states(track, filtered)
    assert_allclose(track.log_likelihoods.sum(), total)
    assert_states(track := kf.smooth(step, ZS, PRIOR, engine=engine), smoothed)
    assert track.engine == engine, track.reason


@EACH
def test_every_other_driver(step, halves):
    filtered, smoothed, total = reference(*halves)
    last, listed = [part[-1] for part in filtered], [None if z != z else z for z in ZS.tolist()]
    assert_states(reduce(step, listed, PRIOR), last)
    assert_states(kf.fold(step, listed, PRIOR), last)
    assert_states(reduce(lambda s, z: step.update(step.predict(s), z), ZS, PRIOR), last)
    assert_allclose(sum(u.log_likelihood for u in kf.updates(step, iter(ZS), PRIOR)), total)
    assert_allclose([s.x for s in kf.fixed_lag(step, ZS, PRIOR, lag=20)], smoothed[0], 1e-8)
    assert_states(kf.smooth_many(step, np.stack([ZS] * 3), PRIOR)[2], smoothed)
    assert_states(kf.scan_many(step, [ZS[:4], ZS], PRIOR)[1], filtered)
    ahead = kf.forecast(step, 1, tuple(last))
    assert_allclose(ahead.D[0], A @ halves[0](last)[1] @ A.T + 1)
    paths = kf.sample(step, ZS, PRIOR, draws=4000, seed=0)
    assert_allclose(paths[:, 2].var(0), np.diag(smoothed[1][2]), 0.1)


@EACH
def test_every_wrapper(step, halves):
    filtered = reference(*halves)[0]
    assert_states(kf.scan(kf.varying(lambda _: step), kf.columns(ZS * 0, ZS), PRIOR), filtered)
    assert_allclose(kf.scan(kf.interacting([step, step], np.eye(2)), ZS, PRIOR).x, filtered[0])
    tracks = kf.fold(kf.batched(step), np.tile(ZS[:, None, None], (3, 1)), (np.zeros((3, 2)), 1))
    assert_allclose(tracks.x[2], filtered[0][-1])
    late = kf.rewinding(kf.varying(lambda dt: step), history=3, start=-1)
    assert_allclose(kf.fold(late, [(t, ZS[t]) for t in (1, 0, 3, 2)], PRIOR).x, filtered[0][3])
    gated, blanked = kf.gated(step), np.where(abs(ZS - 5) > 9, np.nan, ZS)
    assert list(np.flatnonzero(kf.scan(gated, ZS, PRIOR).rejected)) == [3, 7]
    assert_states(kf.smooth(gated, ZS, PRIOR), reference(*halves, blanked)[1])


@EACH
def test_it_exports(step, halves):
    file = module(step, PRIOR, 0.0)
    x = file["estimate"](reduce(file["kalman"], ZS.tolist(), file["PRIOR"]))[0]
    assert_allclose(x, reference(*halves)[0][0][-1])


def test_a_wide_prior_is_smoothed_through_a_root():
    step = kf.accumulator(update=LINEAR.update, like=LINEAR)
    want = kf.smooth(LINEAR, ZS, kf.diffuse(2))
    for prior in (np.zeros(2), 1e8), kf.diffuse(2):
        assert_allclose(kf.smooth(step, ZS, prior).x, want.x, 1e-5)
    assert_allclose(kf.log_likelihood(step, ZS, prior), kf.log_likelihood(LINEAR, ZS, prior))


def test_the_slope_of_a_nonlinear_predict():
    swing = kf.kalman_extended(
        f=lambda x: [x[0] + 0.1 * x[1], x[1] - math.sin(x[0])], h=lambda x: x[0], Xi=0.01, Z=1
    )
    calls = []

    def impure(state, z):
        calls.append(z)
        return swing.predict(state)

    for predict in swing.predict, impure:
        own = kf.smooth(kf.accumulator(predict=predict, like=swing), ZS / 40, PRIOR)
        want = kf.smooth(swing, ZS / 40, PRIOR)
        assert_allclose(own.x, want.x, 0, 1e-6)


def test_the_slope_of_a_predict_on_an_error_state():
    def turned(q, angle):
        c, s = np.cos(angle[0]), np.sin(angle[0])
        return np.array([c * q[0] - s * q[1], s * q[0] + c * q[1]])

    def between(a, b):
        return [np.arctan2(b[0] * a[1] - b[1] * a[0], a @ b)]

    model = {"f": lambda q: turned(q, [0.1 * q[0]]), "h": lambda q: q[1], "Xi": 0.01, "Z": 0.1}
    heading = kf.kalman_extended(**model, state_add=turned, state_residual=between)
    own, given = kf.accumulator(predict=heading.predict, like=heading), (ZS / 50, ([1, 0], 0.1))
    assert_allclose(kf.smooth(own, *given).x, kf.smooth(heading, *given).x, 0, 1e-7)


class Counted(NamedTuple):
    x: object
    P: object
    readings: int = 0

    def once_more(self, x, P):
        return Counted(x, P, self.readings + 1)


def counting(state, z):
    state = state if isinstance(state, Counted) else Counted(*state)
    return state.once_more(*LINEAR.update(state, z))


@ENGINES
@pytest.mark.parametrize("prior", [Counted(*PRIOR), PRIOR], ids=["named", "plain"])
def test_a_state_with_more_fields(prior, engine):
    step = kf.accumulator(update=counting, like=LINEAR)
    filtered, smoothed, _ = reference(textbook_predict, textbook_update)
    track = kf.scan(step, ZS, prior, engine=engine)
    assert_states(track, filtered)
    assert (type(track.last), track.last.readings, track.engine) == (Counted, 8, engine)
    assert_states(kf.smooth(step, ZS, prior, engine=engine), smoothed)
    assert kf.fold(kf.gated(step), ZS, prior, engine=engine).readings == 6
    many = kf.scan_many(step, [ZS, ZS[:4]], prior, engine=engine)
    assert [last.readings for last in many.last] == [8, 3]


def test_such_a_state_elsewhere():
    step, prior = kf.accumulator(update=counting, like=LINEAR), Counted(*PRIOR)
    filtered, smoothed, _ = reference(textbook_predict, textbook_update)
    assert reduce(step, ZS, prior).readings == 8
    assert step.predict(prior._replace(readings=3)).readings == 3
    assert_allclose([s.x for s in kf.fixed_lag(step, ZS, prior, lag=20)], smoothed[0])
    assert_states(kf.smooth_many(step, np.stack([ZS, ZS]), prior)[1], smoothed)
    assert kf.sample(step, ZS, prior, draws=2, seed=0).shape == (2, 10, 2)
    assert_allclose(kf.forecast(step, 1, kf.scan(step, ZS, prior)).x[0], Phi @ filtered[0][-1])
    varying, packets = kf.varying(lambda _: step), kf.columns(ZS * 0, ZS)
    assert kf.fold(varying, packets, prior).readings == 8
    assert kf.fold(kf.rewinding(varying, history=2), [(1, 2), (0, 1)], prior).state.readings == 2
    fading = kf.accumulator(predict=lambda s, z: s._replace(P=s.P * 2), like=step)
    assert kf.fold(fading, ZS, prior).readings == 8
    file = module(step, prior, 0.0)
    assert reduce(file["kalman"], ZS.tolist(), file["PRIOR"])[2] == 8
    with pytest.raises(kf.KalmanError, match="a Counted needs more"):
        kf.batched(step)((np.zeros((2, 2)), 1), [[1], [2]])
    with pytest.raises(kf.KalmanError, match="one x and P from each model"):
        kf.interacting([step, step], np.eye(2))(PRIOR, 1)


@ENGINES
@pytest.mark.parametrize("prior", [PRIOR, kf.diffuse(2)], ids=["plain", "diffuse"])
def test_fields_keep_the_form_of_like(prior, engine):
    rooted = kf.kalman_linear(Phi=Phi, Xi=Xi, A=A, Z=1, form="sqrt")

    def update(state, z):
        return kf.WithFields(rooted.update(state, z), total=state.total + z)

    step = kf.accumulator(update=update, like=rooted, fields={"total": 0, "first": lambda s, z: z})
    x, _ = last = kf.fold(step, ZS, prior, engine=engine)
    assert (type(last.state), last.first) == (kf.Factored, 1)
    assert_allclose([last.total, *x], [np.nansum(ZS), *kf.fold(rooted, ZS, prior).x])
    assert last == pickle.loads(pickle.dumps(last))
    assert_states(
        kf.smooth(step, ZS, prior, engine=engine),
        tuple(vars(kf.smooth(rooted, ZS, prior))[n] for n in "xP"),
    )
    with pytest.raises(kf.KalmanError, match="just x and P, but the state has total, first"):
        kf.batched(step)


@ENGINES
def test_a_likelihood_that_is_not_gaussian(engine):
    def expect(state, _):
        z, D = LINEAR.expect(state)
        return kf.Expected(z, D, log_density=lambda reading: -abs(reading - z) - math.log(2))

    step = kf.accumulator(expect=expect, like=LINEAR)
    want = np.nansum(-abs(kf.scan(LINEAR, ZS, PRIOR).innovations) - math.log(2))
    assert_allclose(kf.log_likelihood(step, ZS, PRIOR, engine=engine), want)
    both = kf.interacting([step, step], np.eye(2))
    assert_allclose(kf.log_likelihood(both, ZS, PRIOR, engine=engine), want)
    assert_allclose(step.expect(PRIOR).log_density(3), -3 - math.log(2))


def paper(state, packet):
    (x, P), (A, z) = state, packet
    K = P @ A.T @ np.linalg.inv(np.eye(len(A)) + A @ P @ A.T)
    return x + K @ (z - A @ x), P - K @ A @ P


def test_like_says_where_z_is():
    rows = np.random.default_rng(0).normal(size=(6, 1, 2))
    zs = rows @ [1.0, 2]
    want = np.linalg.solve(np.eye(2) + rows[:, 0].T @ rows[:, 0], rows[:, 0].T @ zs[:, 0])
    static = kf.accumulator(update=paper, like=kf.kalman_static(1))
    assert_allclose(kf.fold(static, [*zip(rows, zs), (rows[0], None)], PRIOR).x, want)
    drifting = kf.varying(lambda dt: kf.kalman_linear(Phi=1, Xi=dt, A=1, Z=1))
    clipped = kf.accumulator(
        update=lambda s, p: drifting.update(
            s, drifting.with_reading(p, np.minimum(drifting.reading(p), 4))
        ),
        like=drifting,
    )
    want = kf.smooth(drifting, [(1, 2), (2, None), (3, 4)], (0, 1))
    assert_allclose(kf.smooth(clipped, [(1, 2), (2, None), (3, 99)], (0, 1)).x, want.x)


def test_a_half_meets_sensors_in_the_models_order():
    both = kf.kalman_linear(Phi=1, Xi=0, A=pd.DataFrame([[1.0], [1]], index=["a", "b"]), Z=1)
    first = kf.accumulator(update=lambda state, z: (z[0], state.P), like=both)
    assert kf.fold(first, pd.DataFrame({"b": [5.0] * 3, "a": [7.0] * 3}), (0, 1)).x == 7


@ENGINES
def test_a_half_may_write_to_what_it_is_given(engine):
    def update(state, z):
        x, P = state
        z -= 1
        x += z
        P *= 0.5
        return x, P

    still = kf.kalman_linear(Phi=np.eye(2), Xi=0, A=np.eye(2), Z=1)
    zs, prior = np.full((2, 2), 3.0), (np.zeros(2), np.eye(2))
    track = kf.scan(kf.accumulator(update=update, like=still), zs, prior, engine=engine)
    assert (zs == 3).all() and not prior[0].any()
    assert_allclose(track.innovations, [[3, 3], [1, 1]])


def test_a_half_with_effects_is_called_once_for_each_reading():
    seen = []
    step = kf.accumulator(update=lambda s, z: seen.append(z) or LINEAR.update(s, z), like=LINEAR)
    for run in kf.scan, kf.smooth, kf.log_likelihood:
        seen.clear()
        run(kf.gated(kf.accumulator(predict=LINEAR.predict, like=step)), ZS, PRIOR)
        assert seen == list(ZS[~np.isnan(ZS)])


def test_with_no_expect_there_is_no_likelihood():
    step = kf.accumulator(predict=textbook_predict, update=textbook_update)
    filtered, smoothed, _ = reference(textbook_predict, textbook_update)
    assert_states(track := kf.scan(step, ZS, PRIOR), filtered)
    assert_states(kf.smooth(step, ZS, PRIOR), smoothed)
    assert_allclose(kf.forecast(step, 1, track).x[0], Phi @ filtered[0][-1])
    for run in kf.log_likelihood, lambda *given: kf.fold(kf.gated(step), *given[1:]):
        with pytest.raises(kf.KalmanError, match="give accumulator an expect"):
            run(step, ZS, PRIOR)


@pytest.mark.parametrize(
    ("result", "problem"),
    [
        (None, r"must be \(x, P\)"),
        (np.zeros(2), r"must be \(x, P\)"),
        (([np.nan, 0], 1), "x must be finite"),
        ((np.zeros((2, 2)), 1), "x has shape"),
        (([0, 0], [[1, 2], [2, 1]]), "positive semi-definite"),
        (([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
    ],
)
def test_a_bad_state_names_the_half(result, problem):
    with pytest.raises(kf.KalmanError, match=f"packet 0.*update returned.*{problem}"):
        kf.fold(kf.accumulator(update=lambda *_: result, like=LINEAR), ZS, PRIOR)


def test_bad_arguments():
    late = kf.rewinding(kf.varying(lambda dt: LINEAR), history=1)
    for given, problem in [
        ({}, "needs an update"),
        ({"update": 3}, "update must be a function"),
        ({"like": max}, "like needs one of kalfold's filters"),
        ({"update": max, "like": late}, "inside it"),
    ]:
        with pytest.raises(kf.KalmanError, match=problem):
            kf.accumulator(**given)


def test_a_predict_that_shrinks_P_has_no_root_to_sample_from():
    step = kf.accumulator(predict=lambda s, z=None: textbook_predict(s, z, 0.8), like=LINEAR)
    with pytest.raises(kf.KalmanError, match="predict returned a smaller P"):
        kf.sample(step, ZS, PRIOR, draws=1, seed=0)


def test_it_pickles():
    step = pickle.loads(pickle.dumps(FILTERS["all three"][0]))
    assert_states(kf.scan(step, ZS, PRIOR), reference(*FADING)[0])


@pytest.mark.costly
@pytest.mark.parametrize("gate", [lambda step: step, kf.gated], ids=["plain", "gated"])
@pytest.mark.parametrize("half", ["update", "predict", "expect"])
def test_a_half_that_changes_nothing_changes_no_fit(half, gate):
    def build(Xi, Z, a=3.0):
        return gate(kf.kalman_linear(Phi=0.9, Xi=Xi, A=a, Z=Z))

    def wrapped(Xi, Z):
        plain = kf.kalman_linear(Phi=0.9, Xi=Xi, A=3.0, Z=Z)
        own = {half: getattr(plain, half)}
        return (
            gate(kf.accumulator(**own, like=plain))
            if half == "update"
            else kf.accumulator(**own, like=build(Xi, Z))
        )

    rng = np.random.default_rng(0)
    zs = rng.normal(size=100).cumsum() + rng.normal(size=100)
    want, found = (kf.fit(b, zs, kf.diffuse(1), start={"Xi": 1, "Z": 1}) for b in (build, wrapped))
    assert_allclose(found.aic, want.aic, 1e-6)


def test_it_is_simulated_and_diagnosed():
    step = FILTERS["all three"][0]
    zs = kf.simulate(LINEAR, 300, PRIOR, seed=0)[1]
    own = kf.accumulator(predict=textbook_predict, update=textbook_update, expect=textbook_expect)
    assert_allclose(kf.simulate(own, 300, PRIOR, seed=0)[1], zs, 1e-6)
    assert kf.diagnose(kf.scan(own, zs, PRIOR)).ok
    assert not kf.diagnose(kf.scan(step, zs * 3, PRIOR)).ok


def test_rewinding_takes_a_plain_function():
    def leaky(total, packet):
        dt, z = packet
        return total * 0.5**dt + z

    late = kf.rewinding(leaky, history=2)
    assert kf.fold(late, [(2, 1.0), (0, 8.0), (1, 4.0)], 0.0).state == 5

    def level(state, packet):
        (x, P), (dt, z) = state, packet
        return x + (P + dt) / (P + dt + 1) * (z - x), (P + dt) / (P + dt + 1)

    track = kf.scan(kf.rewinding(level, history=2), [(0.5, 4), (0, 2)], (0, 1))
    assert_allclose([track.x[-1, 0], track.P[-1, 0, 0]], [2.5, 0.5])


def cloud():
    return kf.particle_filter(f=lambda x: Phi @ x, h=lambda x: A @ x, Xi=1, Z=400, particles=200)


@pytest.mark.parametrize("like", [cloud(), kf.interacting([LINEAR, LINEAR], np.eye(2))])
def test_a_half_cannot_drop_what_a_state_holds_beyond_x_and_P(like):
    step = kf.accumulator(predict=lambda state, z: tuple(like.predict(state, z)), like=like)
    with pytest.raises(kf.KalmanError, match=r"predict returned: a plain \(x, P\) would lose"):
        step(PRIOR, 1)


def test_an_update_round_a_cloud_is_smoothed():
    step = kf.accumulator(update=cloud().update, like=cloud())
    assert_allclose(kf.smooth(step, ZS, PRIOR).x, kf.smooth(cloud(), ZS, PRIOR).x)


def test_a_band_for_counts_of_ones_own_is_never_below_zero():
    def expect(state, z):
        return kf.Expected([0.5, 0.5], 4, trials=math.inf)

    step = kf.accumulator(update=lambda state, z: state, expect=expect)
    low, high = kf.forecast(step, 1, (0, 1)).interval()
    assert (low == 0).all() and (high > 2).all()
