"""Beckman's examples, the Nile and NIST, to their published digits."""

from functools import reduce
from itertools import repeat

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from benchmarks import nist

# Correct digits of a plain Givens fold, in the order of `nist.SETS`.
GIVENS = (6.8, 11.4, 14.8, 15, 12.5, 11.9, 10.2, 13.0, 9.6, 7.5, 5.5)
CUBIC = [
    ([1, t, t**2, t**3], z)
    for t, z in zip((0, 1, -1, -2, 2), (-2.28442, -4.83168, -10.4601, 1.40488, -40.8079))
]


def printed(values):
    return [float(f"{value:.6g}") for value in values]


def test_cubic_fit(form):
    x, P = reduce(kf.kalman_static(1, form=form), CUBIC, (np.zeros(4), 1000))
    assert printed(x) == [-2.97423, 7.2624, -4.21051, -4.45378]
    assert printed(np.diag(P)) == [0.485458, 0.901908, 0.0714031, 0.0693839]
    assert printed([P[0, 2], P[1, 3]]) == [-0.142778, -0.235882]


def test_cubic_fit_with_no_prior(form):
    x, _ = kf.fold(kf.kalman_static(1, form=form), CUBIC, kf.diffuse(4), engine="plain")
    assert printed(x) == [-2.97507, 7.27001, -4.21039, -4.4558]


def test_falling_object(form):
    dt, times = 0.1, np.arange(1, 577) * 0.1
    model = map(repeat, (0, [[1, dt], [0, 1]], [dt**2 / 2, dt], -32.2, [1, 0]))
    packets = kf.columns(*model, 400_000 - 6000 * times - 16.1 * times**2)
    track = kf.scan(kf.kalman_dynamic(1000**2, form=form), packets, ([400_000, -6000], 1e12))
    assert printed(track.sigma[-1]) == [83.2249, 2.50586]
    assert_allclose(track.x[-1], [400_000 - 6000 * 57.6 - 16.1 * 57.6**2, -7854.72], rtol=1e-9)


def calibrate(form, engine):
    angles, g = np.radians(np.arange(2, 179, 2)), 32.2
    A = (g * np.cos(angles))[:, None] ** [0, 1, 2]
    packets = kf.columns((1e-6 * g * np.sin(angles)) ** 2, A, np.zeros(len(A)))
    return kf.scan(kf.kalman_static(form=form), packets, ([0, 0, 0], 1e10), engine=engine)


def test_calibration_in_the_factored_forms(engine):
    exact, rooted = [4.84083e-6, 1.95715e-8, 4.78827e-9], calibrate("sqrt", engine)
    assert printed(calibrate("information", engine).sigma[-1]) == exact
    assert_allclose(rooted.sigma[-1], exact, rtol=5e-3)
    assert (rooted.variance > 0).all()


@pytest.mark.parametrize("form", ["joseph", "canonical", "simple"])
def test_calibration_in_a_covariance_form(form, engine):
    track = calibrate(form, engine)
    assert_allclose(track.sigma[-1], [4.84083e-6, 1.95715e-8, 4.78827e-9], rtol=5e-3)
    assert (track.variance > 0).all()


def test_nile(form, engine):
    flows = pytest.importorskip("statsmodels.datasets.nile").load().data["volume"]
    run = kf.kalman_linear(Phi=1, Xi=1469.1, A=1, Z=15099, form=form), flows, kf.diffuse(1)
    x, P = kf.fold(*run, engine=engine)
    assert (round(x[0], 5), round(P[0, 0], 5)) == (798.37029, 4032.15794)
    assert round(kf.log_likelihood(*run, engine=engine), 4) == -632.5456
    assert round(kf.smooth(*run, engine=engine).x[0, 0], 5) == 1111.66832


@pytest.mark.parametrize("engine", ["plain", None])
@pytest.mark.parametrize(("name", "givens"), list(zip(nist.SETS, GIVENS)))
def test_nist_row_by_row(reference_data, name, givens, engine):
    data, step = nist.load(reference_data, name), kf.kalman_static(1, form="information")
    state = kf.fold(step, kf.columns(data.A, data.z), kf.diffuse(len(data.x)), engine=engine)
    assert nist.digits(state.x, data.x) >= givens - 1
    assert nist.digits(data.standard_errors(state), data.errors) >= givens - 1


def test_a_barely_determined_start_keeps_its_digits_in_every_form(reference_data, form):
    data, step = nist.load(reference_data, "Longley"), kf.kalman_static(1, form=form)
    x, _ = kf.fold(step, kf.columns(data.A, data.z), kf.diffuse(7), engine="plain")
    assert nist.digits(x, data.x) >= 9
