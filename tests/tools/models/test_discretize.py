import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf

SPRING = np.array([[0, 1], [-4, -0.3]])


def van_loan(F, Q, G, dt):
    """The block exponentials, with enough digits to survive their cancellation."""
    mp = pytest.importorskip("mpmath")
    n, m = G.shape
    with mp.workdps(80):
        noise = mp.expm(mp.matrix(np.block([[-F, Q], [0 * F, F.conj().T]]).tolist()) * dt)
        held = mp.expm(mp.matrix(np.block([[F, G], [np.zeros((m, n + m))]]).tolist()) * dt)
        found = {"Phi": held[:n, :n], "Xi": held[:n, :n] * noise[:n, n:], "Gamma": held[:n, n:]}
        return {name: np.array(M.tolist(), complex) for name, M in found.items()}


@pytest.mark.parametrize("dt", [1e-6, 0.3, 7])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_agrees_with_high_precision(dt, imaginary):
    rng = np.random.default_rng(3)
    F, root = rng.normal(size=(2, 3, 3)) + imaginary * rng.normal(size=(2, 3, 3))
    Q, G = root @ root.conj().T, rng.normal(size=(3, 2))
    found = kf.discretize(F, Q, dt, G=G)
    for name, expected in van_loan(F, Q, G, dt).items():
        assert_allclose(found[name], expected, rtol=1e-12)
    assert_array_equal(found["Xi"], found["Xi"].conj().T)


def test_the_falling_object():
    found = kf.discretize([[0, 1], [0, 0]], 0, 0.1, G=[0, 1])
    assert_allclose(found["Phi"], [[1, 0.1], [0, 1]])
    assert_allclose(found["Gamma"], [[0.005], [0.1]])


def test_a_chain_of_integrators_is_constant_acceleration():
    found = kf.discretize(np.eye(3, k=1), [0, 0, 2], 1e5)
    assert_allclose(found["Xi"], kf.constant_acceleration(2)(1e5)["Xi"], rtol=1e-14)


def test_a_stiff_model_keeps_its_slow_mode():
    rates = np.array([1e9, 1e-3])
    found = kf.discretize(np.diag(-rates), 1, 100)
    assert_allclose(np.diag(found["Phi"]), np.exp(-100 * rates), rtol=1e-14, atol=1e-16)
    assert_allclose(np.diag(found["Xi"]), -np.expm1(-200 * rates) / (2 * rates), rtol=1e-13)


def test_the_units_of_the_state_do_not_matter():
    units = np.array([1e-30, 1e20])
    plain = kf.discretize(SPRING, [0, 1], 2)
    scaled = kf.discretize(SPRING * np.outer(units, 1 / units), [0, units[1] ** 2], 2)
    assert_allclose(scaled["Xi"], plain["Xi"] * np.outer(units, units), rtol=1e-13)


def test_no_time_is_no_change():
    found = kf.discretize(SPRING, 1, 0)
    assert_array_equal(found["Phi"], np.eye(2))
    assert not found["Xi"].any()


@pytest.mark.parametrize("F", [SPRING, np.eye(2, k=1)], ids=["spring", "integrator"])
def test_it_compiles_under_varying(F, engine):
    step = kf.varying(lambda dt: kf.kalman_linear(**kf.discretize(F, [0, 1], dt), A=[1, 0], Z=1))
    packets = kf.columns(np.array([0.5, 0, 1e-3, 3e4, 20, 1]), np.arange(6.0))
    track = kf.scan(step, packets, ([0, 0], 1), engine=engine)
    assert track.engine == engine, track.reason
    expected = kf.scan(step, packets, ([0, 0], 1), engine="plain")
    assert_allclose(track.x, expected.x, rtol=1e-9)
    assert_allclose(track.P, expected.P, rtol=1e-9, atol=1e-14)
    with pytest.raises(kf.KalmanError, match=r"packet 1: .*backwards"):
        kf.scan(step, kf.columns(np.array([1.0, -1]), np.ones(2)), ([0, 0], 1), engine=engine)


def test_the_model_may_depend_on_the_packet(engine):
    step = kf.varying(lambda rate: kf.kalman_linear(**kf.discretize(-rate, 0, 2), A=1, Z=1))
    track = kf.scan(step, [(0.5, np.nan), (1.0, np.nan)], (1, 1), engine=engine)
    assert track.engine == engine, track.reason
    assert_allclose(track.x[:, 0], np.exp([-1, -3]), rtol=1e-14)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[1, 2]], 1, 1), "must be square"),
        ((SPRING, [1, 2, 3], 1), "Q is for 3 entries"),
        ((SPRING, -1, 1), "Q must be positive semi-definite"),
        ((np.nan, 1, 1), "F must be finite"),
        ((1, 1, 1e4), "overflows"),
        ((1, 1, -1), "backwards"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(kf.KalmanError, match=cause):
        kf.discretize(*arguments)
