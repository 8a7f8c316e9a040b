"""A handler or a message that few packets reach leaves the others compiled."""

import logging
import math
import sys
import warnings
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf

log = logging.getLogger(__name__)
READINGS = np.tile(np.r_[np.ones(40), -4], 3)
handles = pytest.mark.skipif(sys.version_info < (3, 11), reason="it has no exception table")


def printing(total, z):
    if z < 0:
        print(f"dropped {z:.1f}", round(z, 1))
        return total
    return total + z


def logged(total, z):
    if z < 0:
        log.warning("dropped %.1f", z)
    return total + max(z, 0)


def warning(total, z):
    if z < 0:
        warnings.warn("dropped", stacklevel=1)
    return total + max(z, 0)


def handling(total, z):
    try:
        return total + math.sqrt(z) * np.linalg.cholesky([[z]])[0, 0]
    except (ValueError, np.linalg.LinAlgError) as error:
        print("dropped", type(error))
        return total


@pytest.mark.parametrize("step", [printing, logged, warning, pytest.param(handling, marks=handles)])
def test_each_message_comes_once_and_the_rest_is_compiled(step, capsys, caplog):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        track, quick = kf.scan(step, READINGS, np.float64(0)), kf.compiled(step)
        assert track.last == reduce(quick, READINGS, np.float64(0)) == 120
    assert capsys.readouterr().out.count("dropped") + len(caplog.records) + len(warned) == 6
    assert "plain" not in (track.engine, quick.engine)


def test_a_message_in_every_arm_is_named_as_the_reason(capsys):
    def step(total, z):
        print("up") if z > 0 else print("down")
        return total + z

    track = kf.scan(step, [1.0, -2], 0.0)
    assert (track.last, capsys.readouterr().out) == (-1, "up\ndown\n")
    assert track.reason.endswith("it has an effect, by print")


@pytest.mark.parametrize("handler", ["Exception", "RuntimeWarning", "KeyError: pass\n except"])
@pytest.mark.filterwarnings("error")
def test_a_handler_that_could_catch_a_warning_does(handler):
    exec(f"def step(s, z):\n try: return s + 1 / z\n except {handler}: return s", scope := {})
    assert kf.fold(scope["step"], np.array([2.0, 0, 4]), np.float64(0)) == 0.75


def test_a_handler_in_h_gives_the_reading_that_python_would():
    def h(x):
        try:
            return math.sqrt(x)
        except ValueError:
            return 3 * x

    step = kf.compiled(kf.kalman_extended(f=lambda x: x, h=h, Xi=0, Z=1))
    for x, y, slope in (4, 2, 0.25), (-1, -3, 3):
        gain = 0.01 * slope / (1 + 0.01 * slope**2)
        assert_allclose(step((x, 0.01), y + 1).x, x + gain, 1e-9)


@pytest.mark.parametrize("step", [printing, handling])
def test_a_file_cannot_leave_them_to_python(step):
    with pytest.raises(kf.KalmanError, match=r"print|handles exceptions"):
        kf.export(step, 0.0, 1.0)


def test_a_step_that_stops_having_an_effect_is_compiled_again():
    seen, settings = [], {"noting": True}

    def step(total, z):
        if settings["noting"]:
            seen.append(z)
        return total + z

    quick = kf.compiled(step)
    total, settings["noting"] = reduce(quick, [1.0] * 100, 0.0), False
    assert (reduce(quick, [1.0] * 40, total), len(seen)) == (140, 100)
    assert quick.engine != "plain"


@pytest.mark.parametrize("factor", [np.linalg.inv, np.linalg.cholesky])
def test_a_matrix_that_is_singular_but_for_round_off_goes_the_way_that_lapack_says(factor):
    def step(_, M):
        try:
            return factor(M)
        except np.linalg.LinAlgError:
            return M * 0

    quick = kf.compiled(step)
    for M in np.random.default_rng(0).normal(size=(100, 3, 2)):
        assert_allclose(quick(0.0, M @ M.T), step(0.0, M @ M.T), 1e-9)


def logging_a_turn(x):
    if abs(x[1]) < 1e-9:
        return x[0]
    log.debug("turning")
    return x[0] + (1 - math.cos(x[1])) / x[1]


def picking_a_turn(x):
    return x[0] + np.sum(x[1:][abs(x[1:]) > 1e-9] / 2) + x[0:1][abs(x[1:]) < 1e-9].sum()


def handling_a_turn(x):
    try:
        assert abs(x[1]) < 1e-9
    except AssertionError:
        return x[0] + x[1] / 2
    return x[0]


@pytest.mark.parametrize("engine", ["plain", None])
@pytest.mark.parametrize("h", [logging_a_turn, picking_a_turn, handling_a_turn])
def test_a_slope_sees_beyond_a_guard_into_an_arm_that_is_left_to_python(h, engine):
    """The slope by the rate is 1/2, so its gain is (1/2) / (1/4 + 1)."""
    step = kf.kalman_extended(f=lambda x: x, h=h, Xi=0, Z=1)
    assert_allclose(kf.fold(step, [1.0], ([0, 0], [0, 1]), engine=engine).x[1], 0.4, 1e-4)
