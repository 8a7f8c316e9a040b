"""Ctrl-C at each moment of a run in turn, where a timer would try one, and never the same."""

import gc
import itertools
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from kalfold._drivers import smoothing
from kalfold._drivers.running import sinks
from kalfold._engine.binding import kernel
from kalfold._engine.running import batch, loop
from tests.drivers.ways import level
from tests.support import NATIVE

DRIVERS = str(Path(smoothing.__file__).parent), loop.__file__, batch.__file__
LEVEL, PRIOR, READINGS = level(), (0, 1), [2.0, 4.0, 10.0, 19.0, 37.0]
MEANS = np.array([0, 1, 2, 4, 7, 12])  # after k readings: their sum over k + 1


@pytest.fixture(autouse=True)
def _in_small_pieces(monkeypatch):
    """Five packets then cross every boundary that a long run does."""
    monkeypatch.setattr(kernel, "_MOST_COPIED", 2)
    monkeypatch.setattr(sinks, "_BLOCK", 2)
    gc.disable()  # or another test's leftovers could be closed, and interrupted, in this one
    yield
    gc.enable()


def interrupted(moment, run, *arguments, **options):
    """The Ctrl-C that stopped the run at that moment of the drivers' code; None if it ended first.

    CPython hears a signal as a function starts or goes on, and as a built-in one returns.
    """
    moments = itertools.count()

    def listen(frame, event, _):
        code = frame.f_code
        # Python drops what is raised as it closes an abandoned generator expression.
        is_ours = code.co_filename.startswith(DRIVERS) and code.co_name != "<genexpr>"
        if is_ours and event in ("call", "c_return") and next(moments) == moment:
            raise KeyboardInterrupt

    before = sys.getprofile()
    try:
        sys.setprofile(listen)
        run(*arguments, **options)
    except KeyboardInterrupt as stop:
        return stop
    finally:
        sys.setprofile(before)
    return None


def stream():
    """With no known length, and no Python frame that Ctrl-C would end for good."""
    return map(float, READINGS)


def assert_can_go_on(stop, source):
    assert_allclose(tuple(stop.state), (MEANS[stop.index], 1 / (stop.index + 1)))
    if not isinstance(source, np.ndarray):
        assert [*stop.held, *source] == READINGS[stop.index :]


def assert_track(driver, stop):
    means = MEANS[1:][: stop.index] if driver is kf.scan else [MEANS[stop.index]] * stop.index
    assert len(stop.track) == stop.index
    assert_allclose(stop.track.x.ravel(), means)


@pytest.mark.parametrize("driver", [kf.fold, kf.log_likelihood, kf.scan, kf.smooth])
@pytest.mark.parametrize(
    ("packets", "engine"),
    [
        pytest.param(lambda: np.array(READINGS), "native", marks=NATIVE, id="array-native"),
        pytest.param(lambda: np.array(READINGS), "python", id="array-python"),
        pytest.param(stream, "python", id="stream"),
    ],
)
def test_index_state_held_and_track_agree(driver, packets, engine):
    driver(LEVEL, packets(), PRIOR, engine=engine)
    places = []
    for moment in itertools.count():
        source = packets()
        if not (stop := interrupted(moment, driver, LEVEL, source, PRIOR, engine=engine)):
            break
        places.append(getattr(stop, "index", None))
        if places[-1] is not None:
            assert_can_go_on(stop, source)
            if driver in (kf.scan, kf.smooth):
                assert_track(driver, stop)
        elif set(places) == {None}:  # it was still checking its arguments
            assert list(source) == READINGS

    # Only a driver with no Track to make may say nothing as it returns.
    stages = [is_told for is_told, _ in itertools.groupby(p is not None for p in places)]
    assert stages == [False, True] + [False] * (driver in (kf.fold, kf.log_likelihood))
    assert {0, 2, 4, 5} <= set(places)


@pytest.mark.parametrize("lag", [None, 0, 2])
def test_a_lazy_driver_gives_or_holds_every_packet(lag):
    driver = kf.estimates if lag is None else partial(kf.fixed_lag, lag=lag)
    list(driver(LEVEL, stream(), PRIOR))  # a run that compiles has other moments
    places = set()
    for moment in itertools.count():
        source, given = stream(), []
        states = driver(LEVEL, source, PRIOR)
        if not (stop := interrupted(moment, given.extend, states)):
            break
        if not hasattr(stop, "index"):  # before its first line
            assert list(source) == READINGS
            continue
        places.add(stop.index)
        assert_can_go_on(stop, source)
        ends = np.minimum(np.arange(1, stop.index + 1) + (lag or 0), stop.index)
        assert_allclose([state.x for state in given], MEANS[ends])
    assert places >= {1, 2, 3, 4, 5}


def test_ctrl_c_need_not_wait_for_the_track_of_a_failed_run(monkeypatch):
    def impatient(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(smoothing.views, "smoothed", impatient)
    with pytest.raises(KeyboardInterrupt) as caught:
        kf.smooth(LEVEL, source := stream(), PRIOR, limit=3, engine="plain")
    assert (caught.value.index, caught.value.held) == (3, [19])
    assert_can_go_on(caught.value, source)
