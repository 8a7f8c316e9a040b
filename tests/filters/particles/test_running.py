"""The particle filter under each driver, engine and wrapper, and what it reports or refuses."""

import math
import pickle
import tracemalloc
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from kalfold._engine.running import across
from kalfold._filters.particles.cloud import Cloud
from kalfold._filters.particles.filter import ParticleFilter
from tests.drivers.ways import DRIVERS, FOLDS
from tests.support import NATIVE

pytestmark = pytest.mark.filterwarnings("error")
Z, PRIOR = np.array([0.5, 2, np.nan, 3, 1, 2.5, 0.5, 1]), (0.0, 1.0)


def same(x):
    return x


def level(**changes):
    model = {"f": same, "Xi": 1, "h": same, "Z": 0.5, "particles": 203} | changes
    return kf.particle_filter(**model)


def with_density(log_density, **changes):
    return level(h=None, Z=None, log_density=log_density, **changes)


def test_every_driver_gives_the_same_bits():
    step = level()
    expected = reduce(step, Z, PRIOR)
    for name, driver in (FOLDS | DRIVERS).items():
        assert_array_equal(np.ravel(driver(step, Z, PRIOR).x), [expected.x], name)
    whole, singly = kf.scan(step, Z, PRIOR), kf.scan(step, iter(Z), PRIOR)
    assert whole.last == singly.last == expected != kf.fold(level(seed=1), Z, PRIOR)
    assert whole.ess.min() < 203 / 2
    assert whole.to_frame().equals(singly.to_frame())
    assert kf.log_likelihood(step, Z, PRIOR) == pytest.approx(whole.log_likelihood, 1e-14)
    assert kf.scan(step, [], PRIOR).ess.shape == (0,)


def test_an_array_is_taken_in_stretches(monkeypatch):
    z, prior = np.tile(Z, 3), kf.at_first_reading(PRIOR)
    expected = reduce(level(), z, prior)
    monkeypatch.setattr("kalfold._filters.particles.filter._LONGEST", 5)
    monkeypatch.delattr(ParticleFilter, "_predict")
    assert kf.fold(level(), z, prior) == kf.scan(level(), z, prior).last == expected
    assert kf.log_likelihood(level(), z, prior) < 0


@NATIVE
def test_between_resamplings_it_stays_in_machine_code(monkeypatch):
    step, z = level(Xi=0.01, Z=9), np.ones(50)
    expected = reduce(step, z, PRIOR)
    monkeypatch.delattr(Cloud, "_move")
    assert kf.fold(step, z, PRIOR) == expected


def test_a_stored_state_resumes_to_the_same_bits():
    step = level(state_residual=kf.wrapped())
    for cut in range(1, len(Z)):
        again, state = pickle.loads(pickle.dumps((step, kf.fold(step, Z[:cut], PRIOR))))
        assert kf.fold(again, Z[cut:], state) == kf.fold(step, Z, PRIOR)


@NATIVE
def test_threads_change_nothing(monkeypatch):
    step = level(particles=50_001)
    alone = kf.fold(step, Z, PRIOR)
    monkeypatch.setattr(across, "_WORTH_THREADS", 0)
    monkeypatch.setattr(across, "processors", lambda: 3)
    assert kf.fold(step, Z, PRIOR) == alone


def test_a_stream_sees_each_change_to_what_its_functions_read():
    class Cart:
        push, table, listed = 1.0, np.zeros(2), [0.0]

        def move(self, x, random):
            return x + self.push + self.table[1] + self.listed[0]

    cart, states = Cart(), [kf.Particles(np.zeros(32))]
    step = kf.particle_filter(move=cart.move, log_density=lambda x, z: 0 * x)
    for k in range(8):
        if k == 2:
            cart.push = 2.0
        elif k == 4:
            cart.table[1] = 10
        elif k == 5:
            cart.table = np.array([0, 100.0])
        elif k == 7:
            cart.listed[0] = 1000.0
        states.append(step(states[-1], 0.0))
    assert_allclose(np.diff([state.x for state in states]), [1, 1, 2, 2, 12, 102, 102, 1102])


def test_filters_that_are_built_for_one_packet_share_a_cloud_but_not_their_numbers(monkeypatch):
    def build(push, Z, table):
        return level(f=lambda x: x + push + table[int(abs(x)) % 2], Xi=Z / 2, Z=Z)

    tables = np.zeros(2000), np.ones(2000)
    models = [(1.0, 4.0, tables[0]), (-1.0, 9.0, tables[0]), (0.5, 5.0, tables[1])]
    made, start = [], Cloud.__init__
    monkeypatch.setattr(Cloud, "__init__", lambda *a, **k: made.append(1) or start(*a, **k))
    found = reduce(kf.varying(lambda u: build(*u)), [(u, 1.0) for u in models], PRIOR)
    assert len(made) <= 3  # one for each half, and one for the other table
    expected = reduce(lambda x, u: kf.fold(build(*u), np.ones(1), x), models, PRIOR)
    assert found == expected and not tables[0].any()


HILLS = np.random.default_rng(0).normal(size=(40, 40))


def wander(x, random):
    x[0] += 1 if random.random() < 0.5 else random.exponential(0.5)
    x[1] += random.standard_t(9) / 4
    return x


def height(x):
    i, j = (min(max(int(place), 0), 39) for place in x)
    return HILLS[i, j] + math.cos(x[1]) + math.log(x[0])


@pytest.mark.parametrize("count", [7, 53])
def test_the_engines_agree(engine, count):
    step, prior = kf.particle_filter(move=wander, h=height, Z=9, particles=count), ([9, 20], 1)
    found, expected = (kf.scan(step, Z, prior, engine=each) for each in (engine, "plain"))
    assert found.engine == ("python" if engine == "native" and count == 7 else engine)
    assert_allclose(found.last.particles, expected.last.particles, 1e-12)
    assert_allclose(found.log_likelihoods, expected.log_likelihoods, 1e-11)


def test_what_cannot_be_traced_is_called_for_each_particle():
    calls = []

    def logged(x):
        calls.append(x)
        return x

    kf.fold(step := level(f=logged, h=logged), Z[:1], PRIOR)
    calls.clear()
    track = kf.scan(step, Z, PRIOR)
    assert len(calls) == 203 * (8 + 7)
    assert track.engine == "plain"
    assert "append" in track.reason
    assert_allclose(track.x, kf.scan(level(), Z, PRIOR).x, 1e-11)


def test_a_particle_that_compiled_code_leaves_runs_in_python(engine):
    start = kf.Particles(np.where(np.arange(37) % 17 == 1, -1.5, 3.0))
    step = with_density(lambda x, z: math.lgamma(x), f=lambda x: x + math.lgamma(x), Xi=0)
    moved = [x + math.lgamma(x) for x in start.particles[:, 0]]
    weights = np.array([abs(math.gamma(x)) for x in moved])
    state = kf.fold(step, [0], start, engine=engine)
    assert_allclose(state.particles[:, 0], moved, 1e-13)
    assert_allclose(state.weights, weights / weights.sum(), 1e-12)


def test_a_function_that_raises_late_in_a_run_names_the_packet():
    step = with_density(lambda x, z: math.log(z), Xi=0)
    with pytest.raises(ValueError, match=r"math domain|positive") as caught:
        kf.scan(step, np.array([1.0, 2, 3, -1, 4]), PRIOR)
    assert caught.value.index == 3
    assert caught.value.track.log_likelihood == pytest.approx(math.log(6))


def test_a_function_sees_its_surroundings_as_they_are():
    shift = [1.0]
    step = level(f=lambda x: x + shift[0], Xi=0)
    assert step((0, 0), None).x == 1
    shift[0] = 5.0
    assert step((0, 0), None).x == kf.fold(step, [np.nan], (0, 0)).x == 5


def test_a_state_is_a_value():
    given = np.arange(40.0).reshape(20, 2)
    state = kf.Particles(given, weights := np.arange(20))
    given[:] = 0
    x, P = state
    assert_allclose(x, np.average(state.particles, 0, weights))
    assert_allclose(P, np.cov(state.particles.T, aweights=weights, bias=True))
    before = pickle.dumps(state)
    level(Z=900)(state, [25, 26])
    assert pickle.dumps(state) == before
    with pytest.raises(ValueError, match="read-only"):
        state.particles[0] = 1
    assert kf.kalman_linear(Phi=np.eye(2), Xi=0, A=[1, 0], Z=1)(state, None) == (x, P)


def test_neither_a_large_mean_nor_a_tiny_density_costs_digits():
    near = kf.scan(with_density(lambda x, z: -((x - z) ** 2)), Z, PRIOR)
    far = kf.scan(with_density(lambda x, z: -1e5 - (x - z) ** 2), Z + 1e8, (1e8, 1))
    assert_allclose(far.P, near.P, 1e-6)
    assert far.log_likelihood + 7e5 == pytest.approx(near.log_likelihood, 1e-6)


def test_memory_does_not_grow_with_the_run():
    def peak(steps):
        tracemalloc.start()
        kf.fold(level(particles=5000), (0.0 for _ in range(steps)), PRIOR)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(2)
    assert peak(100) < 1.5 * peak(10)


@pytest.mark.parametrize("z", [[0, 60], [0, 60, 60]])
@pytest.mark.parametrize("driver", [reduce, kf.fold, kf.scan, kf.log_likelihood])
def test_a_reading_beyond_the_cloud_is_reported(driver, z):
    with pytest.warns(UserWarning, match="collapsed"):
        driver(level(), z, PRIOR)


def test_a_collapsed_state_says_so_when_it_is_read():
    state = level().update(PRIOR, 60)
    assert state.ess < 2
    with pytest.warns(UserWarning, match="collapsed"):
        assert state.P < 0.01


def test_a_constant_that_is_down_to_copies_is_reported_but_a_sure_mode_is_not():
    z = np.linspace(0, 8, 200)
    with pytest.warns(UserWarning, match="component 1, resampling has left copies"):
        kf.fold(level(Xi=[1, 0], h=lambda x: x[1], Z=4), z, ([0, 0], 1))
    modes = kf.Particles(np.column_stack([np.zeros(200), np.arange(200) % 3]))
    assert kf.fold(level(Xi=[1, 0], h=lambda x: x[1]), [2] * 30, modes).x[1] == pytest.approx(2)


def test_an_impossible_reading_is_an_error_that_keeps_the_run(engine):
    step = with_density(lambda x, z: 0.0 if abs(x - z) < 2 else -math.inf)
    with pytest.raises(kf.KalmanError, match="no particle can explain") as caught:
        kf.scan(step, [0, 1, 50, 2], PRIOR, engine=engine)
    assert caught.value.index == len(caught.value.track) == 2
    assert caught.value.state == kf.fold(step, [0, 1], PRIOR, engine=engine)


@pytest.mark.parametrize("patience", [None, 2])
def test_a_gate_takes_an_outlier_for_a_gap(patience):
    track = kf.scan(step := kf.gated(level(), patience=patience), [1, 60, 2], PRIOR)
    assert track.rejected.tolist() == [False, True, False]
    assert level()(track.last, 3) == kf.fold(level(), [1, None, 2, 3], PRIOR)
    assert len(list(kf.fixed_lag(step, [1, 60, 2], PRIOR, lag=1))) == 3
    found = kf.smooth(step, [1, 60, 2], PRIOR)
    assert_array_equal(found.x, kf.smooth(level(), [1, None, 2], PRIOR).x)


def test_varying_and_rewinding_carry_the_cloud():
    step = kf.varying(lambda dt: level(f=lambda x: x * dt, Xi=dt))
    packets = [(1.0, z) for z in Z]
    for driver in kf.scan, kf.smooth:
        assert_allclose(driver(step, packets, PRIOR).x, driver(level(), Z, PRIOR).x, 1e-12)
    late = kf.rewinding(kf.varying(lambda dt: level(Xi=dt)), history=3)
    timed = [(0, 0.5), (2, 1.0), (1, 2.0)]
    assert kf.fold(late, timed, PRIOR).x == kf.fold(late, sorted(timed), PRIOR).x


def test_through_varying_a_track_keeps_what_a_cloud_keeps():
    track = kf.scan(kf.varying(lambda _: level()), [(0, z) for z in Z], PRIOR)
    assert_array_equal(track.ess, kf.scan(level(), Z, PRIOR).ess)


def test_plot_path_draws_the_cloud():
    track = kf.scan(level(particles=5000), [[0, 1], [1, 2]], ([0, 0], 1))
    (dots,) = kf.plot_path(track).collections
    assert 1000 < len(dots.get_offsets()) <= 2000
    assert_allclose(dots.get_offsets().mean(0), track.x[-1], atol=0.1)
    assert not kf.plot_path(track, cloud=False).collections


def flat(x, z):
    return 0.0


REFUSALS = {
    "either f and Xi, or move": lambda: level(move=same),
    "either h and Z, or log_density": lambda: level(Z=None),
    "residual goes with h": lambda: with_density(flat, residual=kf.wrapped()),
    "particles must be a whole number": lambda: level(particles=10**9),
    "Xi must be positive semi-definite": lambda: level(Xi=-1),
    "Xi is for 2 entries": lambda: level(Xi=[1, 1])(PRIOR, 0),
    "Z must be positive definite": lambda: level(Z=0)(PRIOR, 0),
    "h gives 1 entry": lambda: level()(PRIOR, [0, 1]),
    "z holds infinity": lambda: kf.scan(level(), [0, np.inf], PRIOR),
    "z is complex": lambda: kf.scan(level(), np.array([1j]), PRIOR),
    "not diffuse": lambda: level()(kf.diffuse(1), 0),
    "result of f must be finite": lambda: level(f=np.log)(PRIOR, 0),
    "result of h must be finite": lambda: level(h=np.sqrt)(PRIOR, 0),
    "result of f has shape": lambda: level(f=lambda x: [x, x])(PRIOR, 0),
    "log_density must be a number below": lambda: with_density(lambda x, z: np.log(x))(PRIOR, 0),
    "scale must not be": lambda: level(f=None, Xi=None, move=lambda x, r: r.normal(0, x))(PRIOR, 0),
    "variance has overflowed": lambda: level(f=lambda x: x * 1e200)(PRIOR, None),
    "weights must not be negative": lambda: kf.Particles([1, 2], [1, -1]),
    "a gate needs the reading that is expected": lambda: kf.gated(with_density(flat)),
    "the reading that is expected": lambda: kf.scan(with_density(flat), Z, PRIOR, keep="nis"),
    "batched .* particle_filter": lambda: kf.batched(level()),
    "interacting needs a Gaussian state": lambda: kf.interacting([level(), level()], np.eye(2)),
    "robust changes a Gaussian": lambda: kf.robust(level()),
    "adaptive changes a Gaussian": lambda: kf.adaptive(kf.gated(level())),
    "constrained changes a Gaussian": lambda: kf.constrained(level(), low=0),
    "associating .*particle_filter": lambda: kf.associating(level(), clutter=1),
    "sample needs a Gaussian": lambda: kf.sample(level(), Z, PRIOR, draws=1, seed=0),
    "keep no expected": lambda: kf.smooth(level(), Z, PRIOR, keep="expected"),
    "likelihood is noisy": lambda: kf.fit(lambda q: level(Xi=q), Z, PRIOR, start={"q": 1}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_the_cause(message):
    with pytest.raises(kf.KalmanError, match=message):
        REFUSALS[message]()


def test_halves_of_ones_own_keep_a_cloud():
    def update(state, z):
        fit = np.exp(-0.5 * (z - state.particles[:, 0]) ** 2)
        return kf.Particles(state.particles, state.weights * fit)

    step, grid = kf.accumulator(update=update), kf.Particles(np.linspace(-10, 10, 201))
    track = kf.scan(step, [1, None, 2, 6], grid)
    np.testing.assert_allclose(track.x[:, 0], [1, 1, 1.5, 3])
    np.testing.assert_allclose(track.variance[:, 0], [1, 1, 1 / 2, 1 / 3])
    assert track.last.particles.shape == (201, 1)
    with pytest.raises(kf.KalmanError, match="smoothed on a cloud"):
        kf.smooth(step, [1, 2], grid)
