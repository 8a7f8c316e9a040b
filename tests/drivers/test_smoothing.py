"""The smoothed signal, and that a smoother uses the model as it was on the way forward."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from tests.drivers.joint import joint
from tests.oracles import assert_same, problem

LEVEL, SIGNAL = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), ("expected", "D")


def assert_signal(track, truth, offset=0):
    assert_allclose(track.expected, truth.mean + offset, atol=1e-9)
    assert_allclose(track.D, truth.P, atol=1e-9)


@pytest.mark.parametrize("diffuse", [False, True])
def test_the_signal_is_that_of_a_batch_solution_in_gaps_too(form, diffuse):
    p = problem(0, gaps=0.4, diffuse=diffuse, is_complex=not diffuse)
    step = kf.kalman_linear(
        Phi=p.Phi, Xi=p.Xi, Gamma=p.Gamma, A=p.A, Z=p.Z, offset=[5, -7], form=form
    )
    track = kf.smooth(step, zip(p.us, p.zs + [5, -7]), p.prior, keep=SIGNAL, engine="plain")
    assert_signal(track, joint(p).seen(p.A), [5, -7])


def test_each_step_has_its_own_sensor(engine):
    p, rows = problem(1, n=2, b=1, gaps=0.4), np.random.default_rng(0).normal(size=(6, 1, 2))
    model = {"Phi": p.Phi, "Xi": p.Xi, "Gamma": p.Gamma, "Z": p.Z}
    step = kf.varying(lambda A: kf.kalman_linear(**model, A=A))
    p.A, packets = rows, kf.columns(rows, kf.columns(p.us, p.zs))
    track = kf.smooth(step, packets, p.prior, keep=("x", "P", *SIGNAL), engine=engine)
    assert_allclose(track.expected, (rows @ track.x[..., None])[..., 0])
    assert_allclose(track.D, rows @ track.P @ rows.mT)


def test_the_signal_of_many_series():
    p = problem(2, n=2, gaps=0.3)
    step, packets, prior = p.linear()
    assert_signal(kf.smooth_many(step, [packets] * 2, prior, keep=SIGNAL)[1], joint(p).seen(p.A))


def test_the_signal_is_finite_where_the_states_are_not():
    p = problem(3, n=2, Phi=np.eye(2), A=[[1, 2], [1, 0]], diffuse=True)
    p.zs[:, 1] = p.zs[[0, 3], 0] = np.nan
    track = kf.smooth(*p.linear(), keep=("variance", *SIGNAL), engine="plain")
    truth, (low, high) = joint(p).seen(p.A), track.interval()
    assert np.isinf(track.variance).all()
    assert_allclose(track.expected[:, 0], truth.mean[:, 0])
    assert_allclose(track.D[:, 0, 0], truth.P[:, 0, 0])
    assert np.isnan(track.expected[:, 1]).all()
    assert_array_equal(high[:, 1], -low[:, 1], np.inf)


def test_an_exact_sensor_leaves_no_negative_variance():
    p = problem(4, b=1, steps=30, Z_root=0)
    track = kf.smooth(*p.linear(), keep=SIGNAL, engine="plain")
    assert_allclose(track.interval(), [p.zs, p.zs], atol=1e-6)


@pytest.mark.parametrize("family", [kf.kalman_extended, kf.kalman_unscented])
def test_a_nonlinear_signal_follows_the_line_of_its_step(family):
    step = family(f=lambda x: x, h=np.exp, Xi=1e-6, Z=1e-5)
    z = np.where(np.arange(9) == 4, np.nan, np.exp(1 + 1e-3 * np.arange(9)))
    track = kf.smooth(step, z, (1, 1e-4), keep=("x", "P", *SIGNAL), engine="plain")
    assert_allclose(track.expected, np.exp(track.x), rtol=1e-4)
    assert_allclose(track.D[:, 0], np.exp(2 * track.x) * track.variance, rtol=0.01)


def test_a_signal_whose_model_is_undefined_is_nan():
    packets = [([1], 2), ([np.nan], None), (np.zeros((0, 1)), []), ([2], None)]
    track = kf.smooth(kf.kalman_static(1), packets, (0, 1), keep=SIGNAL, engine="plain")
    assert_allclose(track.expected[:, 0], [1, np.nan, np.nan, 2])
    assert_allclose(track.D[:, 0, 0], [0.5, np.nan, np.nan, 2])


class Machine:
    """A model that reads its input from an attribute, which the source of packets sets."""

    def __init__(self, p):
        self.p, self.u, self.calls = p, None, 0

    def f(self, x):
        return self.p.Phi @ x + self.p.Gamma @ self.u

    def h(self, x):
        return self.p.A @ x

    def counted(self, x):
        self.calls += 1
        return self.f(x)

    def packets(self):
        buffer = np.empty(len(self.p.A))
        for u, z in zip(self.p.us, self.p.zs):
            self.u, buffer[:] = u, z
            yield buffer
        self.u = None  # any later call fails


def extended(m):
    return kf.kalman_extended(f=m.f, h=m.h, Xi=m.p.Xi, Z=m.p.Z)


def counted(m):
    slopes = {"Phi": lambda x: m.p.Phi, "A": lambda x: m.p.A}
    return kf.kalman_extended(f=m.counted, h=m.h, Xi=m.p.Xi, Z=m.p.Z, **slopes)


def noise_of_x(m):
    return kf.kalman_extended(
        f=m.f, h=m.h, Xi=lambda x: m.p.Xi + 0 * m.u, Z=lambda x: m.p.Z + 0 * m.u
    )


FILTERS = {
    "extended": extended,
    "counted": counted,
    "noise of x": noise_of_x,
    "unscented": lambda m: kf.kalman_unscented(f=m.f, h=m.h, Xi=m.p.Xi, Z=m.p.Z),
    "gated": lambda m: kf.gated(extended(m), probability=1 - 1e-12),
}
PROBLEMS = {
    "ordinary": problem(5, n=2, b=1, gaps=0.3),
    # P cannot hold this one, so the smoother starts again in the sqrt form.
    "fragile": problem(
        5, n=2, b=1, steps=14, Phi=np.eye(2, k=1), Xi_root=[[1], [0.3]], A=[[1, 0]], Z_root=[[1e-7]]
    ),
}


def lagged(step, packets, prior):
    x, P = map(np.array, zip(*kf.fixed_lag(step, packets, prior, lag=20)))
    return kf.Estimate(x, P)


@pytest.mark.costly
@pytest.mark.parametrize("smoother", [kf.smooth, lagged])
@pytest.mark.parametrize(
    ("name", "kind"), [*((name, "ordinary") for name in FILTERS), ("counted", "fragile")]
)
def test_each_step_is_smoothed_with_the_input_that_it_had(name, kind, smoother):
    p = PROBLEMS[kind]
    machine, truth = Machine(p), joint(p)
    found = smoother(FILTERS[name](machine), machine.packets(), p.prior)
    assert_same(found, kf.Estimate(truth.mean, truth.P), 1e-6)
    assert machine.calls == len(p.zs) * (name == "counted")


@pytest.mark.parametrize("smoother", [kf.smooth, lagged])
def test_a_model_drawn_at_random_is_drawn_once_for_each_packet(smoother):
    rng, drawn, z = np.random.default_rng(0), [], np.arange(8.0)

    def build(_):
        drawn.append(rng.uniform(0.5, 1.5))
        return kf.kalman_linear(Phi=drawn[-1], Xi=1, A=1, Z=1)

    found = smoother(kf.varying(build), kf.columns(z, z), (0, 1))
    assert len(drawn) == len(z)
    packets = [(1, Phi, None, None, 1, reading) for Phi, reading in zip(drawn, z)]
    known = kf.smooth(kf.kalman_dynamic(1), packets, (0, 1), engine="plain")
    assert_allclose(np.ravel(found.x), known.x[:, 0])


@pytest.mark.parametrize("smoother", [kf.smooth, lagged])
def test_a_source_may_fill_its_matrices_again(smoother):
    Phi, A, z, given = np.empty((1, 1)), np.empty((1, 1)), np.empty(1), [(2, 1, 3), (0.5, 3, 1)] * 2

    def packets():
        for Phi[:], A[:], z[:] in given:
            yield 1, Phi, None, None, A, z

    step, fresh = kf.kalman_dynamic(1), [(1, Phi, None, None, A, z) for Phi, A, z in given]
    known = kf.smooth(step, fresh, (0, 1), engine="plain")
    assert_allclose(np.ravel(smoother(step, packets(), (0, 1)).x), known.x[:, 0])


def test_a_rejected_reading_stays_rejected_when_the_smoother_starts_again():
    p = problem(
        5, n=2, b=1, steps=14, Phi=np.eye(2, k=1), Xi_root=[[1], [0.3]], A=[[1, 0]], Z_root=0
    )
    step, _, prior = p.linear()
    p.zs[10], wild = np.nan, np.where(np.arange(14)[:, None] == 10, 1e3, p.zs)
    gated = kf.gated(step, probability=1 - 1e-9)
    track = kf.smooth(gated, zip(p.us, wild), prior, keep=("x", *SIGNAL), engine="plain")
    assert_allclose(track.x, joint(p).mean, atol=1e-7)
    assert_allclose(track.D, joint(p).seen(p.A).P, atol=1e-7)


def test_forgetting_is_smoothed_as_a_random_walk():
    """With P growing by 1 / forgetting, the smoother's gain is the forgetting factor."""
    step, packets = kf.recursive_least_squares(forgetting=0.8), [(1, z) for z in (1, 5, 2, 7)]
    expected = kf.scan(step, packets, kf.diffuse(1), engine="plain").x[:, 0]
    for t in (2, 1, 0):
        expected[t] += 0.8 * (expected[t + 1] - expected[t])
    track = kf.smooth(step, packets, kf.diffuse(1), keep="expected", engine="plain")
    assert_allclose(track.expected[:, 0], expected)


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt, None])
def test_a_run_that_is_cut_short_smooths_what_it_had(failure):
    def packets():
        yield from (2, 4)
        if failure:
            raise failure
        yield "six"

    with pytest.raises(failure or kf.KalmanError) as caught:
        kf.smooth(LEVEL, packets(), (0, 1), engine="plain")
    assert_allclose(caught.value.track.x, [[2], [2]])
    assert_allclose(kf.fold(LEVEL, [6], caught.value.state, engine="plain").x, 3)


@pytest.mark.parametrize(
    ("ar", "ma", "form"),
    [([], [0.3], "joseph"), ([0.5], [-0.4], "sqrt"), ([0.2, 0.3], [0.6, 0.1], "joseph")],
)
def test_a_moving_average(ar, ma, form):
    """Its filtered P shrinks to nothing, which the way back must undo, and again after a gap."""
    model = kf.arima(1, ar=ar, ma=ma)(1)
    shock = model["Xi"][:, :1]
    p = problem(
        0, n=len(shock), b=1, steps=70, Phi=model["Phi"], Xi_root=shock, A=model["A"], Z_root=0
    )
    p.zs[[1, 35]] = np.nan
    track, truth = kf.smooth(*p.linear(form), engine="plain"), joint(p)
    assert_allclose(track.x, truth.mean, atol=1e-10, rtol=0)
    assert_allclose(track.P, truth.P, atol=1e-9, rtol=0)


def test_a_wide_prior_does_not_spoil_a_moving_average():
    model, z = kf.arima(1, ma=[0.4], d=1), np.cumsum(np.random.default_rng(0).normal(size=50))
    step, z[[2, 3]] = kf.kalman_linear(**model(1), Z=0, form="sqrt"), np.nan
    wide = np.zeros(len(model)), np.minimum(model.prior().P, 1e14)
    found, exact = (kf.smooth(step, z, prior, engine="plain") for prior in (wide, model.prior()))
    assert_allclose(found.x, exact.x, atol=1e-8)


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
@pytest.mark.sweep
def test_a_settled_covariance_repeats_and_is_right(form):
    p = problem(6, n=3, steps=110, Phi=np.eye(3, k=1) + 0.3 * np.eye(3))
    p.zs[70] = np.nan
    track = kf.smooth(*p.linear(form), engine="plain")
    assert_array_equal(track.P[34], track.P[35])
    assert_allclose(track.P, joint(p).P, atol=1e-12)


@pytest.mark.sweep
def test_many_series_and_samples_call_the_model_on_the_way_forward_alone():
    p, calls = problem(5, n=2, b=1, gaps=0.3), []

    def build(u):
        calls.append(u)
        return kf.kalman_linear(Phi=p.Phi, Xi=p.Xi, Gamma=p.Gamma, A=p.A, Z=p.Z)

    packets = [(t, packet) for t, packet in enumerate(zip(p.us, p.zs))]
    track = kf.smooth_many(kf.varying(build), [packets] * 2, p.prior, keep=("x", *SIGNAL))
    kf.sample(kf.varying(build), packets, p.prior, draws=2, seed=0)
    assert_signal(track[1], joint(p).seen(p.A))
    assert calls == [*range(len(packets))] * 3


def test_a_point_on_a_circle_is_smoothed_as_its_angle_is():
    def angle(x):
        return np.arctan2(x[1:], x[:1])

    def turned(x, dx):
        return np.cos(dx) * x + np.sin(dx) * np.array([-x[1], x[0]])

    step = kf.kalman_extended(
        f=lambda x: x,
        h=angle,
        Xi=0.01,
        Z=0.1,
        state_add=turned,
        state_residual=lambda a, b: angle(a) - angle(b),
    )
    z, names = [0.3, 0.1, None, 0.9, 0.7], ("x", "P", *SIGNAL)
    found = kf.smooth(step, z, ([1, 0], [[1]]), keep=names, engine="plain")
    line = kf.smooth(kf.kalman_linear(Phi=1, Xi=0.01, A=1, Z=0.1), z, (0, 1), engine="plain")
    assert_allclose(found.x, np.hstack([np.cos(line.x), np.sin(line.x)]), atol=1e-7)
    assert_allclose(found.expected, line.x, atol=1e-7)
    assert_allclose([found.P, found.D], [line.P, line.P], atol=1e-7)
    for steps in 1, 5:
        with pytest.raises(kf.KalmanError, match="state_add"):
            kf.sample(step, z[:steps], ([1, 0], [[1]]), draws=1, seed=0, engine="plain")


def test_links_of_a_plain_step_go_back_through_compiled_code():
    """Their noises hold what the plain step worked out, which is no part of a program's input."""
    level = kf.kalman_linear(Phi=[[1]], Xi=1, A=1, Z=1)
    step = kf.accumulator(
        update=lambda state, z: print(end="") or level.update(state, z), like=level
    )
    kf.fold(level, [1.0], ([0], 1), engine="plain")
    first = next(kf.fixed_lag(step, [3.0, 6.0], ([0], 1), lag=1))
    np.testing.assert_allclose(first.x, [3])
