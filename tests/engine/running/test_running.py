"""Compiled code under threads, forks and interrupts, and the memory that it holds."""

import gc
import os
import pickle
import signal
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import numpy as np
import pytest

import kalfold as kf
from kalfold._engine import store
from kalfold._engine.native.jit import MachineCode
from kalfold._engine.program import Program
from tests.support import NATIVE, ROOT, tracker

PRIOR = np.zeros(4), 10.0


def readings(series, steps=20):
    rng = np.random.default_rng(series)
    zs = rng.normal(size=(series, steps, 2))
    return np.where(rng.random(zs.shape) < 0.1, np.nan, zs)


@pytest.mark.costly
@NATIVE
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("series", [1, 2, 3, 5, 7, 9, 17, 33])
def test_series_that_do_not_fill_a_vector(series, dtype):
    step = kf.kalman_linear(**{name: M.astype(dtype) for name, M in tracker().items()})
    zs, prior = readings(series, 5).astype(dtype), (np.zeros(4, dtype), dtype(10))
    found, expected = (kf.scan_many(step, zs, prior, engine=e) for e in ("native", "plain"))
    assert found.engine == "native"
    for name in "xP":
        atol = np.finfo(dtype).eps * 1e3
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=0, atol=atol)


@NATIVE
@pytest.mark.parametrize("width", [16, 32, 64])
@pytest.mark.parametrize("n", [21, *[pytest.param(n, marks=pytest.mark.sweep) for n in (13, 34)]])
def test_loops_with_the_vectors_of_other_processors(n, width, monkeypatch, fresh_engine):
    monkeypatch.setattr("kalfold._engine.native.loops.kernel.vector_bytes", lambda: width)
    rng = np.random.default_rng(n)
    step = kf.kalman_linear(Phi=rng.normal(size=(n, n)) / n, Xi=1, A=rng.normal(size=(2, n)), Z=1)
    found, expected = (
        kf.scan(step, readings(1)[0], (np.zeros(n), 10.0), engine=e) for e in ("native", "plain")
    )
    assert found.engine == "native"
    np.testing.assert_allclose(found.x, expected.x, rtol=0, atol=1e-12)
    np.testing.assert_allclose(found.P, expected.P, rtol=0, atol=1e-12)


@NATIVE
@pytest.mark.parametrize("driver", [kf.scan_many, kf.smooth_many])
def test_thread_count_changes_no_bit(driver):
    step, zs = kf.kalman_linear(**tracker()), readings(37)
    first, *others = (driver(step, zs, PRIOR, threads=count) for count in (1, 2, 3, 8, 64))
    for other in others:
        assert np.array_equal(other.x, first.x) and np.array_equal(other.P, first.P)


@pytest.mark.sweep
@pytest.mark.parametrize("wrap", [lambda step: step, kf.compiled])
def test_threads_share_one_accumulator(wrap):
    """From its first call, and with packets of different types, so that it keeps recompiling."""
    streams = [list(zs) if k % 2 else zs.tolist() for k, zs in enumerate(readings(8, 40))]
    step, before = wrap(kf.kalman_linear(**tracker(0.3))), sys.getswitchinterval()

    def work(packets):
        return reduce(step, packets, PRIOR), kf.fold(step, packets, PRIOR)

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            results = list(pool.map(work, streams))
    finally:
        sys.setswitchinterval(before)
    for packets, states in zip(streams, results):
        expected = kf.fold(step, packets, PRIOR, engine="plain")
        for state in states:
            np.testing.assert_allclose(state.x, expected.x, atol=1e-12)
            np.testing.assert_allclose(state.P, expected.P, atol=1e-12)


def script(source):
    """A process of its own, so that forks and signals leave the test runner alone."""
    preamble = "import os, threading, numpy as np, kalfold as kf\n"
    return subprocess.Popen(
        [sys.executable, "-c", preamble + source], cwd=ROOT, stdout=subprocess.PIPE, text=True
    )


def finish(process):
    try:
        return process.communicate(timeout=120)[0]
    finally:
        process.kill()


FORKING = """
def mean(n):
    step = kf.kalman_linear(Phi=np.eye(n), Xi=0, A=np.eye(n), Z=1)
    return kf.scan_many(step, np.full((40, 3, n), 4.0), (np.zeros(n), 1), threads=2).x[-1, -1, 0]

mean(1)
compiling = threading.Thread(target=lambda: [mean(n) for n in (3, 4)])
compiling.start()
for _ in range(3):
    compiling.join(0.05)
    if not os.fork():
        import signal
        signal.alarm(100)  # so that a deadlock leaves no process behind
        os.write(1, b"%.9g %.9g " % (mean(1), mean(2)))
        os._exit(0)
    os.wait()
"""


@pytest.mark.sweep
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_old_and_new_code_run_after_a_fork_during_compilation():
    assert finish(script(FORKING)).split() == ["3"] * 6


HALFWAY = """
import signal
from kalfold._engine import program

def mean():
    return kf.fold(kf.kalman_static(1), [(1, 4.0)] * 3, (0, 1), engine="python").x

def paused(node, work_of=program.work_of):
    if threading.current_thread() is compiling:
        inside.set()
        threading.Event().wait()
    return work_of(node)

inside, compiling, program.work_of = threading.Event(), threading.Thread(target=mean), paused
compiling.daemon = True
compiling.start()
inside.wait()
if not os.fork():
    signal.alarm(30)
    os.write(1, b"%.9g" % mean())
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_while_another_thread_is_sizing_a_program():
    assert finish(script(HALFWAY)) == "3"


ENDLESS = """
step = kf.kalman_linear(Phi=1, Xi=1, A=1, Z=1)
def run(steps):
    zs = np.broadcast_to(1.0, steps)
    return kf.fold(step, zs, (0, 1), engine="native")
run(100)
try:
    print("running", flush=True)
    run(10**11)
except KeyboardInterrupt:
    print("stopped", kf.fold(step, [3.0], (0, 1)).x.round(9))
"""


@pytest.mark.sweep
@NATIVE
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_ends_a_native_run_that_would_take_an_hour():
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    process = script(restore + ENDLESS)
    assert process.stdout.readline() == "running\n"
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(0.5)
    process.send_signal(signal.SIGINT)
    assert finish(process) == "stopped 2.0\n"


def alive(*kinds):
    gc.collect()
    return sum(issubclass(type(thing), kinds) for thing in gc.get_objects())


@pytest.mark.sweep
def test_models_that_differ_in_numbers_leave_nothing_behind():
    def build(count):
        for k in range(count):
            kf.kalman_static(k + 2)((0.0, 1.0), (1.0, 1.0))
        gc.collect()
        return sys.getallocatedblocks()

    before = build(100)
    assert build(2000) - before < 1000


@pytest.mark.sweep
def test_ever_new_functions_and_shapes_fill_the_caches_and_no_more(monkeypatch):
    def build(sizes):
        for n in sizes:
            step = kf.compiled(lambda s, z: s + z)
            assert step(np.ones(n), 1.0).sum() == kf.fold(step, [1.0], np.ones(n)).sum() == 2 * n
        return alive(Program, MachineCode)

    gc.unfreeze()  # or what was made before would not be listed
    monkeypatch.setattr(store, "MOST_BYTES", 200_000)  # so that it fills soon
    most = max(build([n]) for n in range(2, 9))  # it wavers, as entries differ in size
    assert build(range(9, 30)) <= most


@NATIVE
def test_a_compiled_call_looks_at_every_array_that_it_is_given():
    """Machine code reads an array's memory directly, so each near miss must be noticed."""
    step, rows = kf.compiled(lambda state, z: state + z.sum(axis=0)), np.arange(12.0).reshape(3, 4)
    for z in (
        rows[:, :2].copy(),
        rows[:, ::2],
        np.asfortranarray(rows[:, :2]),
        pickle.loads(pickle.dumps(rows[:, 2:].copy())),
        rows[:, :2].astype(np.float32),
        rows[:, :2].astype(int),
        rows[:2, :2].copy(),
        rows[:, :2].copy()[:, None],
        rows[0, :3].copy(),
    ):
        step(np.ones(2), np.ones((3, 2)))
        np.testing.assert_array_equal(step(np.ones(2), z), np.ones(2) + z.sum(axis=0))
        assert step.engine == "native"


@pytest.mark.parametrize("half", ["__call__", "predict", "update"])
def test_a_filter_built_for_one_packet_is_freed_without_the_collector(half):
    def used(dt):
        step = kf.kalman_extended(f=lambda x: x * dt, h=lambda x: x, Xi=1, Z=1)
        getattr(step, half)((np.ones(2), np.eye(2)), np.ones(2))
        return weakref.ref(step)

    used(0.5)  # the first is traced
    gc.disable()
    try:
        assert used(0.25)() is None
    finally:
        gc.enable()


@pytest.mark.sweep
@pytest.mark.parametrize(("form", "engine"), [("joseph", "python"), ("sqrt", "native")])
def test_hundreds_of_states_go_to_numpy_only_if_their_work_is_products(form, engine):
    pytest.importorskip("llvmlite")
    Phi = np.linalg.qr(np.random.default_rng(0).normal(size=(300, 300)))[0]
    step = kf.kalman_linear(Phi=Phi, Xi=1, A=Phi[:100], Z=1, form=form)
    track = kf.scan(step, np.full((2, 100), np.nan), (np.zeros(300), 1), keep="variance")
    assert track.engine == engine
    np.testing.assert_allclose(track.variance[-1], 3)
