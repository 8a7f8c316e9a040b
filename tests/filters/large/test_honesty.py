"""The variational filter's sigma on models that carry errors along, against the exact filter."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf

problems = pytest.importorskip("benchmarks.large_models")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Each is Phi, Xi and the cells that have a sensor, for a size that is a multiple of `k`.
WITHIN_REACH = {
    "diffusion": lambda k: (problems.diffusion(100 * k), 1e-2, np.s_[8::16]),
    "advection": lambda k: (problems.advection(100 * k), 1e-3, np.s_[::25]),
    "advection, no noise": lambda k: (problems.advection(100 * k), 0, np.s_[::25]),
    "string": lambda k: (problems.waves(50 * k), 1e-2, np.s_[3 : 50 * k : 10]),
    "drum": lambda k: (problems.waves(7, 7 * k), 1e-2, np.s_[2 : 49 * k : 5]),
}
BEYOND_REACH = {
    "undamped string": lambda k: (problems.waves(50 * k, damping=1), 0, np.s_[3 : 50 * k : 10]),
    "quiet string": lambda k: (problems.waves(50 * k), 1e-4, np.s_[: 50 * k : 10]),
}
RUNS = [(1, 8, 70), pytest.param(3, 32, 300, marks=pytest.mark.sweep)]


def filtered(problem, **tuning):
    return kf.scan(
        kf.kalman_variational(**problem.model, **tuning), problem.readings, problem.prior
    )


def assert_honest(track, truth):
    """In each third of the run, the errors are within a factor of 2 of sigma."""
    for part in np.array_split((track.x - truth) / track.sigma, 3):
        assert 1 / 2 < problems.rms(part) < 2


@pytest.mark.costly
@pytest.mark.parametrize(("size", "rank", "steps"), RUNS)
@pytest.mark.parametrize("name", WITHIN_REACH)
def test_sigma_is_right_to_a_factor_of_two_with_no_warning(name, size, rank, steps):
    problem = problems.sensed(*WITHIN_REACH[name](size), steps)
    track = filtered(problem, rank=rank)
    assert_honest(track, problem.truth)
    ratios = track.variance.mean(1) / problems.exact(problem)[1].mean(1)
    assert np.all((ratios > 1 / 4) & (ratios < 4))


@pytest.mark.costly
@pytest.mark.parametrize(("size", "rank", "steps"), RUNS)
@pytest.mark.parametrize("name", BEYOND_REACH)
def test_a_rank_that_is_too_low_is_named_and_sigma_stays_honest(name, size, rank, steps):
    problem = problems.sensed(*BEYOND_REACH[name](size), steps)
    with pytest.warns(UserWarning, match=f"rank={rank} is too low"):
        track = filtered(problem, rank=rank)
    assert_honest(track, problem.truth)
    assert max(track.variance.mean(1) / problems.exact(problem)[1].mean(1)) > 4
    unread = problem._replace(model=problem.model | {"A": 0 * problem.model["A"]})
    assert track.variance[-1].mean() < problems.exact(unread)[1][-1].mean() / 2


@pytest.mark.parametrize("name", BEYOND_REACH)
def test_the_default_rank_is_exact_for_a_model_of_modest_size(name):
    problem = problems.sensed(*BEYOND_REACH[name](1), 30)
    track, (means, variances) = filtered(problem), problems.exact(problem)
    assert_allclose(track.x, means, atol=1e-9)
    assert_allclose(track.variance, variances)


def test_the_default_rank_of_a_large_model_is_small():
    problem = problems.sensed(problems.diffusion(513), 1e-2, np.s_[::100], 1)
    assert 0 < filtered(problem).last.factor.shape[1] <= 32


def test_a_wave_that_nothing_reads_keeps_its_variance():
    problem = problems.sensed(problems.waves(50, damping=1), 0, [0], 60)
    track = kf.forecast(kf.kalman_variational(**problem.model, rank=4), 60, problem.prior)
    power = np.linalg.matrix_power(problem.model["Phi"].toarray(), 60)
    assert_allclose(track.variance[-1].sum(), np.square(power).sum(), rtol=0.5)


@pytest.mark.parametrize(
    ("b", "Z"), [(12, 1), (12, 300), pytest.param(70, 1, marks=pytest.mark.sweep)]
)
def test_reading_the_same_sums_again_and_again_does_not_make_the_filter_sure(b, Z):
    model = {"Phi": np.eye(100), "Xi": 0, "A": np.random.default_rng(0).normal(size=(b, 100))}
    ours = kf.fold(kf.kalman_variational(**model, Z=Z, rank=4), np.ones((20, b)), ([0] * 100, 1))
    exact = np.linalg.inv(np.eye(100) + 20 * model["A"].T @ model["A"] / Z).diagonal()
    assert_allclose(np.log2(ours.variance / exact) / 2, 0, atol=0.5)
    assert np.all(ours.variance <= 1 + 1e-12)
    assert b == 70 or np.all(ours.variance > 0.8 * exact)  # at 70 the trials' variances stand in


def test_the_audit_survives_unpacking_and_pickling():
    problem = problems.sensed(*WITHIN_REACH["string"](1), 10)
    step, (x, P) = kf.kalman_variational(**problem.model, rank=4), problem.prior
    for z in problem.readings:
        x, P = pickle.loads(pickle.dumps(tuple(step.predict((x, P)))))
        x, P = step.update((x, P), z)
    track = filtered(problem, rank=4)
    assert_array_equal([x, P.diagonal()], [track.x[-1], track.variance[-1]])
