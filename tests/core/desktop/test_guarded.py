"""A plain step is short, and its cheap tests pass nothing that the careful analysis would stop."""

import pickle
import sys

import numpy as np
import pytest

import kalfold as kf
from kalfold.core import covariance
from kalfold.core.desktop import guarded
from kalfold.core.noise import Noise, Transition
from tests.support import tracker


def calls(run):
    """The code of each Python call that it makes, with the depth of that call."""
    found, depth = [], 0

    def note(frame, event, _):
        nonlocal depth
        depth += {"call": 1, "return": -1}.get(event, 0)
        if event == "call":
            found.append((frame.f_code, depth))

    before = sys.getprofile()
    sys.setprofile(note)
    try:
        run()
    finally:
        sys.setprofile(before)
    return found


def cases():
    model = tracker()
    Phi, Xi, A, Z = (model[name] for name in ("Phi", "Xi", "A", "Z"))
    for name, z in {"whole": [1.0, 2], "part": [1, np.nan], "gap": [np.nan] * 2}.items():
        yield pytest.param(kf.kalman_linear(**model), np.array(z), 60, id=name)
    z = np.ones(2)
    yield pytest.param(kf.kalman_linear(Phi=Phi, Xi=1, A=A, Z=1), z, 60, id="diagonal")
    yield pytest.param(kf.kalman_static(Z), (A, z), 60, id="static")
    yield pytest.param(kf.kalman_dynamic(Z), (Xi, Phi, None, None, A, z), 60, id="dynamic")


@pytest.mark.parametrize(("step", "packet", "most"), list(cases()))
def test_a_plain_step_makes_few_calls(step, packet, most):
    def folded(count):
        return calls(lambda: kf.fold(step, [packet] * count, (np.zeros(4), 1), engine="plain"))

    folded(2)
    assert 10 < (len(folded(25)) - len(folded(5))) / 20 <= most


def test_the_equations_are_a_few_frames_below_the_step():
    step, state = kf.kalman_linear(**tracker()), kf.Estimate(np.zeros(4), np.eye(4))
    depths = dict(calls(lambda: kf.fold(step, np.ones((1, 2)), state, engine="plain")))
    whole = depths[kf.Filter._advance.__code__]
    assert depths[covariance.predict.__code__] - whole <= 4
    assert depths[covariance.update.__code__] - whole <= 4


def spread(rng, n, decades):
    """A covariance whose units and whose eigenvalues each span so many decades."""
    units, sizes = 10 ** rng.uniform(-decades / 2, decades / 2, (2, n))
    turn = units[:, None] * np.linalg.qr(rng.normal(size=(n, n)))[0]
    P = turn * sizes @ turn.T
    return (P + P.T) / 2


def assert_close(quick, careful, tolerance):
    assert type(careful) is kf.Estimate
    sigma = np.sqrt(careful.variance)
    assert np.all(abs(quick.x - careful.x) <= tolerance * (sigma + abs(careful.x)))
    assert np.all(abs(quick.P - careful.P) <= tolerance * np.outer(sigma, sigma))
    assert np.array_equal(quick.P, quick.P.T)


@pytest.mark.parametrize("form", ["joseph", "canonical", "simple"])
def test_what_the_cheap_tests_pass_the_careful_analysis_passes_too(form):
    rng, passed = np.random.default_rng(0), []
    with np.errstate(all="ignore"):
        for _ in range(400):
            (n, b), decades = rng.integers(1, 6, 2), rng.uniform(0, 12)
            state = kf.Estimate(rng.normal(size=n), spread(rng, n, decades))
            Phi = np.eye(n) + rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.4)
            motion = Transition(Phi @ state.x, Phi, Noise(spread(rng, n, decades)))
            if moved := guarded.predicted(state, motion):
                assert_close(moved, state._predict(motion), 1e-12)

            A, Z = rng.normal(size=(b, n)), Noise(spread(rng, b, decades), True)
            z = A @ state.x + np.linalg.cholesky(Z.cov) @ rng.normal(size=b)
            z[rng.random(b) < 0.2] = np.nan
            if quick := guarded.updated(state, A, z, Z, form):
                careful = state._correct(A, z, z == z, Z, form)
                # The margin of 2**20, squared in the forms that subtract, times round-off.
                assert_close(quick[0], careful[0], 2.0**-30 if form == "joseph" else 2.0**-12)
                for name in "expected", "v", "D", "weigh":
                    got, want = (getattr(found[1], name)() for found in (quick, careful))
                    np.testing.assert_allclose(got, want, 1e-7, 1e-9)
            passed.append((bool(moved), bool(quick)))
    assert all(0.2 < share < 0.9 for share in np.mean(passed, 0))


@pytest.mark.parametrize("z", [[1.0, 2.0], [np.nan, np.nan]])
def test_an_estimate_that_overflows_is_refused(z):
    step = kf.kalman_linear(Phi=np.eye(2) * 10, Xi=1, A=np.eye(2), Z=1)
    with pytest.raises(kf.BreakdownError, match="overflowed"):
        kf.fold(step, np.array([z]), ([1e308, 0], 1), engine="plain")


def test_a_gap_gives_arrays_of_its_own():
    prior = kf.Estimate(np.zeros(2), np.eye(2))
    with np.errstate(all="ignore"):
        state = guarded.updated(
            prior, np.eye(2), np.full(2, np.nan), Noise(np.ones(2), True), "joseph"
        )
    assert np.array_equal(state[0].P, prior.P)
    assert not any(map(np.shares_memory, state[0], prior))


def test_unpickled_arrays_give_the_same_bits():
    rng = np.random.default_rng(0)
    model = tracker()
    packets = [
        (model["Xi"], model["Phi"], None, None, *pair)
        for pair in zip(rng.normal(size=(9, 2, 4)), rng.normal(size=(9, 2)))
    ]
    given = kf.kalman_dynamic(model["Z"]), packets, (np.ones(4), spread(rng, 4, 1))
    again = pickle.loads(pickle.dumps(given))
    assert kf.fold(*again, engine="plain") == kf.fold(*given, engine="plain")
