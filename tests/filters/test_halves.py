"""predict, update and expect: the law that joins them, and each half against filterpy."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kalfold as kf
from tests.support import NATIVE

PHI, XI = np.array([[1, 0.5], [-0.1, 0.9]]), np.array([[0.3, 0.1], [0.1, 0.2]])
A, Z = np.array([[1, 0.2], [0.4, -1]]), np.array([[0.5, 0.2], [0.2, 0.8]])
GAMMA, PRIOR = np.array([[0.5], [1]]), (np.array([1.0, -2]), np.array([[2, 0.5], [0.5, 1]]))
CURVED = {"f": lambda x: PHI @ np.tanh(x), "h": lambda x: A @ x + np.sin(x), "Xi": XI, "Z": Z}


def linear(form="joseph", **changes):
    return kf.kalman_linear(**{"Phi": PHI, "Xi": XI, "A": A, "Z": Z} | changes, form=form)


def itself(z):
    return z


# Each filter, and how to put a reading in its packet.
FILTERS = {
    **{form: (linear(form), itself) for form in ("joseph", "canonical", "simple", "sqrt")},
    "information": (linear("information"), itself),
    "control and offset": (linear(Gamma=GAMMA, offset=[1, 2]), lambda z: (0.7, z)),
    "noise by state": (linear(Xi=lambda x: XI * (1 + x @ x), Z=lambda x: 1 + x * x), itself),
    "static": (kf.kalman_static(), lambda z: (Z, A, z)),
    "dynamic": (kf.kalman_dynamic(Z), lambda z: (XI, PHI, GAMMA, 0.7, A, z)),
    "forgetting": (kf.recursive_least_squares(forgetting=0.8, form="joseph"), lambda z: (A, z)),
    "extended": (kf.kalman_extended(**CURVED, iterations=2), itself),
    "unscented": (kf.kalman_unscented(**CURVED), itself),
    "ensemble": (kf.kalman_ensemble(**CURVED, members=6), itself),
    "particles": (kf.particle_filter(**CURVED, particles=50), itself),
    "variational": (kf.kalman_variational(Phi=PHI, Xi=XI, A=A, Z=Z, rank=2), itself),
    "varying": (kf.varying(lambda dt: linear(Xi=XI * dt)), lambda z: (0.7, z)),
    "gated": (kf.gated(linear(), probability=0.5), itself),
    "gated varying": (kf.gated(kf.varying(lambda dt: linear(Xi=XI * dt))), lambda z: (0.7, z)),
    "compiled": (kf.compiled(linear()), itself),
}
numbers = st.floats(-5, 5).map(lambda value: round(value, 3))
vectors = st.tuples(numbers, numbers).map(np.array)
readings = st.tuples(*[numbers | st.just(np.nan)] * 2).map(np.array)


def assert_same(found, expected):
    assert type(found) is type(expected)
    assert_allclose(found.x, expected.x, 1e-9, 1e-11)
    assert_allclose(found.P @ np.eye(2), expected.P @ np.eye(2), 1e-9, 1e-11)


@pytest.mark.parametrize("name", FILTERS)
@settings(max_examples=8)
@given(x=vectors, root=vectors, z=readings)
def test_a_step_is_an_update_of_a_prediction(name, x, root, z):
    step, packed = FILTERS[name]
    state = x, np.outer(root, root) + np.eye(2)
    assert_same(step.update(step.predict(state, packed(z)), packed(z)), step(state, packed(z)))


@pytest.mark.parametrize("name", FILTERS)
def test_the_expectation_is_that_of_the_step(name):
    step, packed = FILTERS[name]
    zs = np.array([[0.5, 1], [np.nan, -3], [40, 2]])
    expected = step.expect(step.predict(PRIOR, packed(None)), packed(None))
    for z, nis in zip(zs, expected.nis(zs)):
        keep = "expected", "D", "nis"
        track = kf.scan(step, [packed(z)], PRIOR, keep=keep, engine="plain")
        for found, name in zip((expected.z, expected.D, nis), keep):
            assert_allclose(found, getattr(track, name)[0], 1e-7)


@NATIVE
@pytest.mark.parametrize("half", ["predict", "update", "expect"])
def test_a_small_half_is_machine_code_as_its_whole_may_be(half):
    step = linear()
    for _ in range(2):
        getattr(step, half)(kf.Estimate(*PRIOR), np.ones(2))
    assert step._runner.engine == "native"


def test_each_half_is_filterpys():
    peer, step, state = KalmanFilter(2, 2), linear(Gamma=GAMMA), PRIOR
    peer.F, peer.Q, peer.H, peer.R, peer.B, (peer.x, peer.P) = PHI, XI, A, Z, GAMMA, PRIOR
    for u, zs in (1.0, [[1.0, 2]]), (0.0, []), (-1.0, [[0.0, 1], [3.0, 1]]):
        peer.predict(np.array([u]))
        state = step.predict(state, (u, None))
        assert_same(state, kf.Estimate(peer.x, peer.P))
        for z in zs:
            expected, state = step.expect(state), step.update(state, (None, z))
            peer.update(np.array(z))
            assert_same(state, kf.Estimate(peer.x, peer.P))
            assert_allclose(z - expected.z, peer.y)
            assert_allclose(expected.D, peer.S)
            assert_allclose(expected.nis([z]), peer.mahalanobis**2)


@pytest.mark.costly
def test_the_halves_take_a_diffuse_start(form):
    step, state = linear(form, A=A[:1], Z=1), kf.diffuse(2)
    track = kf.scan(step, [1.0, 3.0, 2.0], state, engine="plain")
    for t, z in enumerate([1.0, 3.0, 2.0]):
        state = step.predict(state)
        assert_allclose(step.expect(state).nis([z]), track.nis[t], atol=1e-12)
        state = step.update(state, z)
    assert_same(state, track.last)


def test_two_sensors_of_one_unknown_are_scored_by_their_difference():
    step = kf.kalman_linear(Phi=1, Xi=0, A=[[1], [1]], Z=1)
    assert_allclose(step.expect(kf.diffuse(1)).nis([[7, 7], [7, 9]]), [0, 2], atol=1e-12)


def test_readings_are_scored_through_the_residual():
    turn = kf.wrapped(period=360)
    step = kf.kalman_extended(f=itself, h=itself, Xi=0, Z=1, residual=turn)
    assert_allclose(step.expect((179, 1)).nis([-179, 175, np.nan]), [2, 8, 0])


def test_no_readings_and_bad_ones():
    expected = linear().expect(PRIOR)
    assert expected.nis([]).shape == expected.nis(np.empty((0, 2))).shape == (0,)
    with pytest.raises(kf.KalmanError, match=r"readings has shape \(3,\), but must be \(M, 2\)"):
        expected.nis([1, 2, 3])
    with pytest.raises(kf.KalmanError, match="infinity"):
        expected.nis([[1, np.inf]])


@pytest.mark.parametrize("name", ["joseph", "static", "sqrt"])
def test_a_half_shares_no_memory_with_its_input(name):
    step, packed = FILTERS[name]
    state = step(PRIOR, packed([1.0, 2.0]))
    for result in step.predict(state, packed(None)), step.update(state, packed(None)):
        assert not np.shares_memory(result.x, state.x)
        assert not np.shares_memory(result.P, state.P)


@pytest.mark.parametrize(
    ("name", "half", "layout"),
    [
        ("control and offset", "predict", r"\(u, z\)"),
        ("dynamic", "predict", r"\(Xi, Phi"),
        ("static", "expect", r"\(Z, A, z\)"),
        ("varying", "predict", r"\(u, packet\)"),
    ],
)
def test_a_half_says_when_it_needs_the_packet(name, half, layout):
    with pytest.raises(kf.KalmanError, match="the packet must be " + layout):
        getattr(FILTERS[name][0], half)(PRIOR)


def test_a_step_of_ones_own_has_no_halves():
    with pytest.raises(kf.KalmanError, match="predict needs one of kalfold's filters"):
        kf.compiled(lambda total, z: total + z).predict(0.0)


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_cannot_be_edited(name):
    for attribute in "Z", "Q", "step":
        with pytest.raises(AttributeError, match=f"{attribute} cannot be set.*use varying"):
            setattr(FILTERS[name][0], attribute, 1)


def test_nor_can_its_arrays():
    step = linear(Gamma=GAMMA)
    for array in step.Phi, step.A, step.Gamma:
        with pytest.raises(ValueError, match="read-only"):
            array[0, 0] = 3
    assert PHI.flags.writeable
