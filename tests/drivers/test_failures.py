"""Whatever stops a driver, the same exception comes out and nothing is lost."""

import asyncio
import itertools
import subprocess
import sys
import threading
import time

import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from kalfold._drivers.sources import limits
from tests.drivers.ways import level
from tests.support import ROOT

LEVEL = level()
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=[OSError, KeyboardInterrupt])
def error(request):
    return request.param("the port closed")


def failing(error, *packets):
    yield from packets
    raise error


async def awaited(packets):
    for packet in packets:
        yield packet


def until(error, stream):
    """What a stream of either kind gives before the error, which must come out as it is."""
    got = []

    async def drain():
        async for item in stream:
            got.append(item)

    with pytest.raises(type(error)) as caught:
        # Driven by hand, since asyncio takes Ctrl-C for itself.
        drain().send(None) if hasattr(stream, "__aiter__") else got.extend(stream)
    assert caught.value is error
    return got


@pytest.mark.parametrize(
    ("driver", "means"),
    [(kf.fold, None), (kf.log_likelihood, None), (kf.scan, [1, 2]), (kf.smooth, [2, 2])],
)
def test_a_source_that_raises(driver, means, error, engine):
    with pytest.raises(type(error)) as caught:
        driver(LEVEL, failing(error, 2, 4), (0, 1), engine=engine)
    assert caught.value is error
    assert (error.args, error.index, error.held) == (("the port closed",), 2, [])
    assert_allclose(tuple(error.state), (2, 1 / 3))
    if means:
        assert_allclose(error.track.x[:, 0], means)


@pytest.mark.parametrize(
    ("driver", "means"),
    [
        (kf.estimates, [1, 2, 3]),
        (lambda *run: (update.state for update in kf.updates(*run)), [1, 2, 3]),
        (lambda step, packets, prior: kf.aestimates(step, awaited(packets), prior), [1, 2, 3]),
        (lambda *run: kf.fixed_lag(*run, lag=1), [2, 3, 3]),
        (lambda *run: kf.fixed_lag(*run, lag=9), [3, 3, 3]),
    ],
)
def test_a_lazy_driver_first_gives_out_what_it_has(driver, means, error):
    states = until(error, driver(LEVEL, failing(error, 2, 4, 6), (0, 1)))
    assert_allclose([state.x for state in states], means)
    assert (error.index, error.state.x) == (3, pytest.approx(3))


@pytest.mark.parametrize("driver", [kf.scan, lambda *run: list(kf.estimates(*run))])
def test_a_packet_that_was_read_but_not_used_is_held(driver, error):
    def total(state, z):
        if z == 3:
            raise error
        return state + z

    source = iter([1, 2, 3, 4])
    with pytest.raises(type(error)):
        driver(total, source, 0)
    assert (error.state, error.held, list(source)) == (3, [3], [4])


@pytest.mark.parametrize("driver", [kf.scan_many, kf.smooth_many])
def test_one_of_many_series_raises(driver, error):
    with pytest.raises(type(error)):
        driver(LEVEL, [iter([6]), failing(error, 2)], (0, 1))
    assert (error.series, error.index) == (1, 1)
    assert_allclose([error.finished[0].x, error.track.x], [[[3]], [[1]]])
    with pytest.raises(type(error)):
        driver(LEVEL, failing(error, [2, 4]), (0, 1))
    assert error.held == [[2, 4]]


def test_merging_and_pairing_hold_what_they_read_ahead(error):
    merged = kf.merge_by_time(a=failing(error, (0, "p")), b=[(2, "q")], c=[(1, "r")])
    assert until(error, kf.with_intervals(merged)) == [(0, ("a", "p"))]
    assert error.held == [(1, ("c", "r")), (2, ("b", "q"))]
    del error.held
    assert until(error, kf.columns(iter([1, 2]), failing(error, "a"))) == [(1, "a")]
    assert error.held == [(2,)]
    del error.held
    with pytest.raises(type(error)):
        kf.intervals(failing(error, 1, 2))
    assert error.held == [1, 2]


@pytest.mark.parametrize("source", [iter, awaited])
def test_reordering_loses_no_packet(source, error):
    pairs = [(2, "b"), (1, "a"), (3, "c")]
    got = until(error, kf.in_order(source(failing(error, *pairs)), buffer=2))
    assert got + error.held == sorted(pairs)


def test_a_pair_whose_time_is_at_fault_is_held():
    for stream, pair in (
        (kf.with_intervals([(2, "a"), (1, "b")]), (1, "b")),
        (kf.merge_by_time(gps=[(2, "a"), (1, "b")]), (1, ("gps", "b"))),
    ):
        with pytest.raises(kf.KalmanError, match="backwards") as caught:
            list(stream)
        assert caught.value.held == [pair]


def test_an_asynchronous_stream_is_put_in_order_and_filtered():
    async def means():
        timed = kf.with_intervals(kf.in_order(awaited([(3, 4), (0, 2)]), buffer=1))
        step = kf.varying(lambda dt: level(Xi=dt / 6))
        return [state.x async for state in kf.aestimates(step, timed, (0, 1))]

    assert_allclose(asyncio.run(means()), [1, 2.5])
    with pytest.raises(kf.KalmanError, match="use aestimates"):
        kf.scan(LEVEL, awaited([]), (0, 1))
    with pytest.raises(kf.KalmanError, match="use estimates"):
        kf.aestimates(LEVEL, [], (0, 1))


def test_a_pusher_refuses_a_call_from_inside_its_step():
    push = kf.pusher(lambda total, z: total + (push(1) if z < 0 else z), 0)
    with pytest.raises(kf.KalmanError, match="while its own step was running"):
        push(-1)
    assert push(5) == 5


def test_threads_take_turns_at_a_pusher():
    def slow(total, z):
        time.sleep(0.001)
        return total + z

    push = kf.pusher(slow, 0)
    threads = [threading.Thread(target=lambda: [push(1) for _ in range(10)]) for _ in range(4)]
    for action in threading.Thread.start, threading.Thread.join:
        list(map(action, threads))
    assert push.state == 40


@pytest.mark.parametrize("driver", [kf.scan, kf.smooth])
def test_an_endless_source_stops_at_the_limit(driver, monkeypatch):
    for endless in itertools.count(), itertools.cycle([1]), range(10**12), itertools.repeat(1):
        with pytest.raises(kf.KalmanError, match="estimates"):
            driver(LEVEL, endless, (0, 1))
    with pytest.raises(kf.KalmanError, match=r"limit of 5 packets.* use estimates") as caught:
        driver(LEVEL, map(float, itertools.count()), (0, 1), limit=5)
    assert (len(caught.value.track), caught.value.held) == (5, [5])
    monkeypatch.setattr(limits, "MOST_BYTES", 1000)
    with pytest.raises(kf.KalmanError, match="MiB of results"):
        driver(LEVEL, map(float, itertools.count()), (0, 1))
    assert len(driver(LEVEL, map(float, range(600)), (0, 1), limit=600)) == 600


@pytest.mark.sweep
@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
@pytest.mark.parametrize("driver", ["scan", "smooth"])
def test_the_default_limit_comes_before_memory_runs_out(driver):
    program = f"""
import resource, numpy as np, kalfold as kf
resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
step = kf.kalman_linear(Phi=np.eye(16), Xi=1, A=np.ones(16), Z=1)
try:
    kf.{driver}(step, iter(float, None), (np.zeros(16), 1))
except kf.KalmanError as error:
    print(len(error.track) == error.index, error)
"""
    said = subprocess.check_output(
        [sys.executable, "-c", program], cwd=ROOT, text=True, timeout=300
    )
    assert said.startswith("True packet")
    assert "1024 MiB of results" in said


def test_an_exception_keeps_attributes_of_its_own():
    error = OSError()
    error.state, error.held = "offline", True
    with pytest.raises(OSError):
        kf.scan(LEVEL, failing(error, 2), (0, 1))
    assert (error.state, error.held, error.index, error.track.last.x) == ("offline", True, 1, 1)


@pytest.mark.parametrize("read", [kf.intervals, lambda source: kf.scan_many(LEVEL, source, (0, 1))])
def test_what_must_be_read_whole_stops_at_the_limit(read, monkeypatch):
    with pytest.raises(kf.KalmanError, match="must come to an end"):
        read(itertools.count())
    monkeypatch.setattr(limits, "MOST_BYTES", 1000)
    with pytest.raises(kf.KalmanError, match="beyond the limit") as caught:
        read(map(float, itertools.count()))
    assert caught.value.held == list(range(len(caught.value.held))) != []
