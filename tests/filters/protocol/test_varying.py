"""A model that depends on the packet."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from tests.drivers.ways import level
from tests.oracles import Answer, assert_same, problem, textbook


def moving(dt, form="joseph"):
    Xi = np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return kf.kalman_linear(Phi=np.array([[1, dt], [0, 1]]), Xi=Xi, A=[1, 0], Z=1, form=form)


def test_two_steps_of_one_equal_one_step_of_two(engine):
    for dts in [1.0, 1.0], [2.0]:
        packets = kf.columns(np.array(dts), np.full(len(dts), np.nan))
        track = kf.scan(kf.varying(moving), packets, ([0, 1], 0), engine=engine)
        assert_same(track.last, Answer([2, 1], [[8 / 3, 2], [2, 2]]))
        assert track.engine == engine


def test_irregular_steps_equal_regular_ones_with_gaps(form, engine):
    Xi_root = np.linalg.cholesky([[1 / 3, 1 / 2], [1 / 2, 1]])
    p = problem(0, 2, steps=7, Phi=[[1, 1], [0, 1]], A=[[1, 0]], Xi_root=Xi_root, Z_root=[[1]])
    read = [0, 2, 3, 6]
    p.us[:], p.zs[[1, 4, 5]] = 0, np.nan
    _, smoothed, likelihood = textbook(p)
    packets = kf.columns(np.diff(read, prepend=-1.0), p.zs[read])
    run = kf.varying(lambda dt: moving(dt, form)), packets, p.prior
    assert_same(kf.smooth(*run, engine=engine), Answer(smoothed.x[read], smoothed.P[read]))
    assert kf.log_likelihood(*run, engine="plain") == pytest.approx(likelihood)


@pytest.mark.costly
@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.parametrize("engine", ["plain", None])
def test_sensors_of_different_sizes_and_forms(diffuse, engine):
    p = problem(1, b=3, diffuse=diffuse)
    sensors = {"one": ([0], "information"), "two": ([1, 2], "sqrt"), "last": ([2], "simple")}

    def build(name):
        rows, form = sensors[name]
        Z = p.Z[np.ix_(rows, rows)]
        return kf.kalman_linear(Phi=p.Phi, Xi=p.Xi, Gamma=p.Gamma, A=p.A[rows], Z=Z, form=form)

    packets = []
    for name, u, z in zip([*sensors] * 2, p.us, p.zs):
        packets.append((name, (u, z[sensors[name][0]])))
        z[np.setdiff1d(range(3), sensors[name][0])] = np.nan
    filtered, smoothed, likelihood = textbook(p)
    run = kf.varying(build), packets, p.prior
    track = kf.scan(*run, engine=engine)
    assert_same(track, filtered)
    assert track.log_likelihood == pytest.approx(likelihood)
    assert np.isnan(track.innovations[3:, 1]).tolist() == [True, False, True]
    assert_same(kf.smooth(*run, engine=engine), smoothed)
    assert_same(reduce(*run), Answer(filtered.x[-1], filtered.P[-1]))


def test_static_and_dynamic_steps_can_be_mixed(engine):
    steps = {"move": level(Xi=1), "look": kf.kalman_static(1)}
    packets = [("move", 1), ("look", (1, 3)), ("move", 2)]
    track = kf.smooth(kf.varying(steps.get), packets, (0, 1), engine=engine)
    assert_allclose(track.x[:, 0], [5 / 3, 5 / 3, 11 / 6])


def test_varying_nests(engine):
    step = kf.varying(lambda Xi: kf.varying(lambda Z: level(Xi=Xi, Z=Z)))
    assert_allclose(tuple(kf.fold(step, [(3.0, (4.0, 2.0))], (0, 1), engine=engine)), (1, 2))


def test_varying_runs_a_step_of_your_own(engine):
    step = kf.varying(lambda weight: lambda sums, z: (sums[0] + weight, sums[1] - weight * z))
    assert kf.fold(step, [(1, 2), (3, 4)], (0, -1), engine=engine) == (4, -15)
    with pytest.raises(kf.KalmanError, match="needs one of kalfold's filters"):
        kf.forecast(step, [(1, 2)], (0, 1))


def test_a_model_that_goes_bad_is_located(engine):
    step, packets = kf.varying(lambda Xi: level(Xi=Xi)), np.array([[0, 2], [-1, 4.0]])
    with pytest.raises(kf.KalmanError, match="packet 1: Xi must be positive") as caught:
        kf.fold(step, packets, (0, 1), engine=engine)
    assert caught.value.state.x == 1


def test_a_bad_prior_or_build_is_refused():
    with pytest.raises(kf.KalmanError, match="P must be positive"):
        kf.fold(kf.varying(lambda u: level()), [(1, 2)], (0, -1))
    with pytest.raises(kf.KalmanError, match="build must be a function"):
        kf.varying(3)
    with pytest.raises(kf.KalmanError, match="build must return an accumulator"):
        kf.varying(lambda u: None)((0, 1), (1, 2))
