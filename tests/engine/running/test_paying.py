"""What is compiled, and when: not for a gap or a list, and for a new shape only once it pays."""

import asyncio
import gc
import os
import pickle
import subprocess
import sys
import threading
from functools import reduce
from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from kalfold._engine import budget, record
from kalfold._engine.binding import call as binding
from kalfold._engine.binding import patterns
from kalfold._engine.native import jit
from kalfold._engine.running import call, loop
from kalfold.core.desktop import guarded
from tests.engine.analysis.test_shortcuts import textbook
from tests.support import NATIVE, ROOT, tracker

PRIOR = np.zeros(4), np.eye(4)
PAIRS = [np.array([1.0, 2]), None, [1, 2], (1.5, None), np.array([1, 2]), np.nan, [None, None]]
PAIRS += [np.array([np.nan, 3], np.float32), [np.float64(1), 2.0]]
NUMBERS = [1.0, None, 2, np.float64(3), [4], np.array([5.0]), np.array(6), np.float32(7), [None]]


@pytest.fixture
def traces(monkeypatch, fresh_engine):
    """The traces that are made from here on, by a process that has made none."""
    made, attempt = [], record._attempt
    monkeypatch.setattr(record, "_attempt", lambda *given: made.append(1) or attempt(*given))
    return made


def elsewhere(program, **variables):
    command = [sys.executable, "-c", "import sys, numpy as np, kalfold as kf\n" + program]
    return subprocess.run(
        command, cwd=ROOT, env=os.environ | variables, capture_output=True, text=True, timeout=120
    )


def halves(step, zs, state):
    for z in zs:
        yield (state := step.update(step.predict(state, z), z))


def news(step, zs, prior):
    return (update.state for update in kf.updates(step, zs, prior))


def extended(Phi, Xi, A, Z):
    return kf.kalman_extended(f=lambda x: Phi @ x, h=lambda x: A @ x, Xi=Xi, Z=Z)


@pytest.mark.parametrize(
    ("build", "driver", "zs"),
    [
        (kf.kalman_linear, kf.estimates, PAIRS),
        (kf.kalman_linear, kf.estimates, PAIRS[1:]),
        (kf.kalman_linear, kf.estimates, NUMBERS),
        (kf.kalman_linear, halves, PAIRS),
        (lambda **model: kf.gated(kf.kalman_linear(**model), probability=1 - 1e-15), news, PAIRS),
        (extended, kf.estimates, PAIRS),
    ],
)
def test_nothing_is_traced_after_the_first_packet(build, driver, zs, traces):
    model, state, counts = tracker(), PRIOR, set()
    if zs is NUMBERS:
        model |= {"A": model["A"][:1], "Z": np.eye(1)}
    for z, found in zip(zs, driver(build(**model), zs, PRIOR), strict=True):
        reading = np.broadcast_to(np.array(z, float), len(model["A"]))
        state = textbook(*state, **model, z=reading)
        assert_allclose(found.x, state[0], atol=1e-12)
        assert_allclose(found.P, state[1], atol=1e-12)
        counts.add(len(traces))
    assert len(counts) == 1 and traces


@pytest.mark.parametrize(
    ("wrap", "driver"), [(kf.robust, kf.estimates), (kf.adaptive, news), (kf.compiled, news)]
)
def test_nor_through_a_wrapper_or_from_a_prior_of_its_own_kind(wrap, driver, traces):
    step, prior = wrap(kf.kalman_linear(**tracker())), kf.at_first_reading(PRIOR)
    found, counts = zip(*[(state.x, len(traces)) for state in driver(step, PAIRS, prior)])
    assert len(set(counts)) == 1 and traces
    assert_allclose(found, kf.scan(step, PAIRS, prior, engine="plain").x, atol=1e-12)


def timed(wrap=lambda step: step):
    return wrap(kf.varying(lambda dt: kf.kalman_linear(**tracker() | {"Xi": dt})))


def mixed():
    models = [kf.kalman_linear(**tracker() | {"Xi": Xi}) for Xi in (0.1, 2)]
    return kf.interacting(models, [[0.9, 0.1], [0.2, 0.8]])


def fading():
    return kf.accumulator(
        predict=lambda state, _: (state.x, state.P * 1.1), like=kf.kalman_linear(**tracker())
    )


WIDE = np.eye(6), np.eye(6), None, None, np.eye(6)[::3]
STREAMS = {
    "diffuse": (lambda: kf.kalman_linear(**tracker()), kf.diffuse(4), PAIRS),
    "interacting": (mixed, PRIOR, PAIRS),
    "interacting, from a gap": (mixed, PRIOR, PAIRS[1:]),
    "varying": (timed, PRIOR, [(0.5, z) for z in PAIRS]),
    "gated varying, from a gap": (lambda: timed(kf.gated), PRIOR, [(0.5, z) for z in PAIRS[1:]]),
    "one variance": (lambda: extended(**tracker() | {"Z": 2}), PRIOR, PAIRS[1:]),
    "any size": (
        lambda: kf.kalman_dynamic(1),
        (np.zeros(6), np.eye(6)),
        [(*WIDE, z) for z in PAIRS],
    ),
    "rewinding": (
        lambda: kf.rewinding(timed(), history=2),
        PRIOR,
        [(t + 0.5, z) for t, z in enumerate(PAIRS)],
    ),
    "the user's half": (fading, PRIOR, [PAIRS[0], None, PAIRS[0], None]),
}


@pytest.mark.parametrize(("build", "prior", "packets"), STREAMS.values(), ids=STREAMS)
def test_nor_where_the_state_changes_or_the_model_does_not_tell_b(build, prior, packets, traces):
    step, counts = build(), set()
    for state in kf.estimates(step, packets, prior):  # noqa: B007
        counts.add(len(traces))
        assert len(counts) == 1 and ("_runner" not in vars(step) or not step._runner.is_waiting)
    for found, expected in zip(state, kf.fold(step, packets, prior, engine="plain"), strict=True):
        assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("b", [1, 2])
def test_candidates_may_be_written_in_any_way(b):
    model = kf.kalman_linear(Phi=np.eye(2), Xi=0.1, A=np.eye(2)[:b], Z=1)
    step, state = kf.associating(model, clutter=0.1), (np.zeros(2), 1)
    for z in np.array([1.0, 2]), None, [1, 2], [0.5] * b, None, np.ones((2, b)), [], np.ones(2):
        expected, state = kf.fold(step, [z], state, engine="plain"), step(state, z)
        assert_allclose(state.x, expected.x), assert_allclose(state.P, expected.P, atol=1e-15)


def test_a_pair_shares_the_program_of_a_state_and_is_still_checked(traces):
    step, z = kf.kalman_linear(**tracker()), np.ones(2)
    x, P = state = step(PRIOR, z)
    count = len(traces)
    for _ in range(3):
        (x, P), state = step((x, P), z), step(state, z)
    assert len(traces) == count and state == (x, P)
    P[0, 1] = P[1, 0] = 100
    with pytest.raises(kf.KalmanError, match="positive semi-definite"):
        step((x, P), z)


def test_filters_that_each_take_one_packet_compile_once_until_a_shape_earns_more(monkeypatch):
    def read(count):
        step = kf.kalman_extended(f=lambda x: x, h=lambda x: x * np.ones(count), Xi=0, Z=count)
        assert step((0.0, 1.0), np.full(count, 2.0)).x == pytest.approx(1)

    plans, plan_for = [], call.plan_for
    monkeypatch.setattr(call, "plan_for", lambda *a, **k: plans.append(1) or plan_for(*a, **k))
    monkeypatch.setattr(budget, "PACKETS_PER_PROGRAM", 100)
    for count in [2, 3, 4, 5] * 10:
        read(count)
    assert len(plans) == 1
    for _ in range(250):
        read(5)
    assert len(plans) == 3  # as it is begun, and as it is taken up


def picking(n, seed, form="joseph"):
    """A sparse model whose zeros differ from seed to seed, and a prior and a reading for it."""
    rng = np.random.default_rng(seed)
    Phi, A = (rng.normal(size=(k, n)) * (rng.random((k, n)) < 1.5 / n) for k in (n, n // 2))
    step = kf.kalman_linear(Phi=Phi + np.eye(n), Xi=0.1, A=A, Z=1, form=form)
    root = rng.normal(size=(n, n))
    return step, (rng.normal(size=n), root @ root.T + np.eye(n)), rng.normal(size=n // 2)


@pytest.mark.parametrize("run", ["step", "fold"])
@pytest.mark.parametrize(
    ("n", "form"), [(4, "joseph"), (7, "joseph"), (5, "sqrt"), (22, "joseph"), (41, "joseph")]
)
def test_zeros_that_keep_moving_share_code_that_gives_the_same_numbers(n, form, run, monkeypatch):
    def result(seed):
        step, prior, z = picking(n, seed, form)
        return step(prior, z) if run == "step" else kf.fold(step, np.array([z, z]), prior)

    emitted, shared = set(), patterns._shared
    monkeypatch.setattr(patterns, "_shared", lambda *given: given[2])
    own = result(7)
    monkeypatch.setattr(patterns, "_FEW", 1)
    monkeypatch.setattr(
        patterns, "_shared", lambda *given: emitted.add(found := shared(*given)) or found
    )
    assert [result(seed) for seed in range(8)][7] == own
    assert len(emitted) <= 4


def test_a_line_that_hands_a_state_to_models_of_ever_new_sizes_stops_compiling(traces):
    counts, state = [], (0.0, 1.0)
    for b in range(1, 25):
        step = kf.kalman_linear(Phi=1, Xi=0, A=np.ones((b, 1)), Z=b)
        state = step(state, np.full(b, 2.0))
        assert state.x == pytest.approx(2 * b / (b + 1))
        counts.append(len(traces))
    assert 0 < counts[14] == counts[-1]


@pytest.mark.parametrize("first", [[1, 2.0], np.array([1, 2.0]), None])
def test_whichever_way_the_first_reading_is_written(first, traces):
    zs = [first, [None, 3], np.array([1.0, np.nan]), None, (4, 5.0), [np.float64(1), 2]]
    step = kf.kalman_linear(**tracker())
    found, counts = zip(*[(state.x, len(traces)) for state in kf.estimates(step, zs, PRIOR)])
    assert len(set(counts)) == 1
    assert_allclose(found, kf.scan(step, zs, PRIOR, engine="plain").x, atol=1e-12)


def test_each_way_to_write_a_reading_gives_the_same_bits():
    step, A = kf.kalman_static(1), np.random.default_rng(0).normal(size=(5, 4))
    for ways in (np.arange(5.0), range(5)), (np.full(5, np.nan), [None] * 5):
        first, second = step(PRIOR, (A, ways[0])), step(PRIOR, (A, list(ways[1])))
        assert_array_equal(first.x, second.x), assert_array_equal(first.P, second.P)


@pytest.mark.parametrize("z", [1.0, [1], [1, 2, 3], ["1", "2"], [1, np.inf], [1, 10**400]])
def test_a_bad_reading_is_still_refused(z):
    step = kf.kalman_linear(**tracker())
    with pytest.raises(kf.KalmanError, match="z"):
        step(reduce(step, PAIRS[:2], PRIOR), z)


def test_a_new_shape_runs_plainly_until_it_has_earned_its_program(traces, monkeypatch):
    monkeypatch.setattr(budget, "PACKETS_PER_PROGRAM", 5)
    step = kf.compiled(lambda total, seen: total + seen.sum())
    for count in range(1, 100):
        assert step(0.5, np.ones(count)) == count + 0.5
    assert len(traces) < 25 and step.engine == "plain" and "waits" in step.reason
    for _ in range(32):  # after so many new shapes, it looks for code that seldom
        assert step(0.5, np.ones(1)) == 1.5
    ran = [(step(0.5, np.ones(200)), step.engine == "plain") for _ in range(9)]
    assert ran == [(200.5, True)] * 7 + [(200.5, False)] * 2


def join_the_compiler():
    for thread in threading.enumerate():
        if thread.name == "kalfold":
            thread.join()


@pytest.mark.parametrize(("module", "work"), [(record, "_attempt"), (binding, "_emit")])
def test_what_a_stream_earns_is_made_in_another_thread(module, work, monkeypatch, fresh_engine):
    def read(state, count):
        ones[:] = [np.ones(count)]
        state = step(state, ones[0])
        join_the_compiler()
        return state

    def noted(*given):
        if work == "_emit" or given[0] is call.viewed:  # and not a look at the packet alone
            threads.append(threading.current_thread())
        return do(*given)

    ones, threads, do, interval = [], [], getattr(module, work), sys.getswitchinterval()
    step = kf.kalman_extended(f=lambda x: x, h=lambda x: x * ones[0], Xi=0, Z=1)
    monkeypatch.setattr(budget, "PACKETS_PER_PROGRAM", 4)
    state = reduce(read, [2, 2, 3, 4], (0.0, 1.0))
    monkeypatch.setattr(module, work, noted)
    state = reduce(read, [3, 4] * 7, state)
    assert state.x == pytest.approx(60 / 61) and step._runner.engine != "plain"
    assert len(threads) == 2 and threading.current_thread() not in threads
    assert sys.getswitchinterval() == interval


def test_a_trace_made_ahead_is_dropped_if_what_it_read_has_changed(monkeypatch, fresh_engine):
    settings = {"sign": "+"}
    step = kf.compiled(lambda total, z: total + z.sum() * (1 if settings["sign"] == "+" else -1))
    monkeypatch.setattr(call, "_FREE", 0)
    monkeypatch.setattr(budget, "PACKETS_PER_PROGRAM", 4)
    step(0.0, np.ones(1))
    assert [step(0.0, np.ones(3)) for _ in range(4)] == [3] * 4
    join_the_compiler()
    settings["sign"] = "-"
    assert [step(0.0, np.ones(3)) for _ in range(4)] == [-3] * 4 and step.engine != "plain"


@pytest.mark.parametrize("wrap", [kf.gated, kf.robust, kf.adaptive, lambda step: step])
@pytest.mark.parametrize("build", [kf.kalman_linear, lambda **m: extended(**m | {"Z": 2})])
def test_a_waiting_step_leaves_nothing_for_the_collector_to_pause_over(build, wrap):
    states = kf.estimates(wrap(build(**tracker())), iter(PAIRS * 2), PRIOR, engine="plain")
    list(islice(states, len(PAIRS)))
    gc.collect()
    gc.disable()
    try:
        list(islice(states, len(PAIRS)))
        assert not gc.collect()
    finally:
        gc.enable()


def test_loops_over_ever_new_shapes_are_compiled_only_when_long(traces, monkeypatch):
    def step(total, seen):
        return total + seen.sum()

    monkeypatch.setattr(loop, "_FREE", 1)
    monkeypatch.setattr(call, "_FREE", 1)
    for count in range(1, 30):
        assert kf.fold(step, np.ones((3, count)), np.float64(0)) == 3 * count
    before = len(traces)
    assert before < 4 and kf.fold(step, np.ones((1000, 30)), np.float64(0)) == 30_000
    assert len(traces) == before + 1


def test_an_index_that_changed_at_one_size_is_a_parameter_at_the_next(traces):
    for n in range(3, 9):
        for at in range(n):
            step = kf.kalman_extended(f=lambda x: x, h=lambda x: 2 * x[at], Xi=0, Z=4)  # noqa: B023
            found = step._update(step._state_from((np.zeros(n), 1)), 4.0).state
            assert_allclose(found.x, np.eye(n)[at], atol=1e-15)
    assert len(traces) < 12


def test_better_code_is_made_in_another_thread(monkeypatch):
    def make(baseline):
        if not baseline:
            makers.append(threading.current_thread())
            assert allowed.wait(60)
        return lambda: baseline

    monkeypatch.setattr(jit, "_BASELINE_SECONDS", 1e-12)
    makers, allowed = [], threading.Event()
    tiered, before = jit.tiered(make(True), lambda: make(False)), set(threading.enumerate())
    assert tiered() and tiered()
    (thread,) = set(threading.enumerate()) - before
    allowed.set()
    thread.join()
    assert not tiered() and makers == [thread]


LEAVING = """
import gc
import os
from kalfold._engine.native import jit
jit._BASELINE_SECONDS, jit.OPTIMISATION = 1e-9, 0
def mean():
    return kf.kalman_static(1)((np.zeros(5), 1), (np.eye(5), np.full(5, 4.0))).x[0]
first = mean()
if not os.fork():
    import signal
    signal.alarm(100)
    os.write(1, b"%g " % mean())
    os._exit(0)
os.wait()
kf.kalman_static()((np.zeros(5), 1), (1, np.eye(5), np.ones(5)))
print(first)
raise KeyboardInterrupt
"""


@NATIVE
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_and_ctrl_c_while_that_thread_works():
    done = elsewhere(LEAVING)
    assert done.stdout == "2 2.0\n" and done.stderr.endswith("KeyboardInterrupt\n")


def test_the_lazy_drivers_take_an_engine(traces):
    async def streamed(**options):
        async def source():
            for z in zs:
                yield z

        return [state async for state in kf.aestimates(step, source(), (0, 1), **options)]

    step, zs = kf.kalman_linear(Phi=1, Xi=0, A=1, Z=1), [2.0, 4.0]
    drivers = [
        lambda **options: list(kf.estimates(step, zs, (0, 1), **options)),
        lambda **options: list(kf.fixed_lag(step, zs, (0, 1), lag=1, **options)),
        lambda **options: [u.state for u in kf.updates(step, zs, (0, 1), **options)],
        lambda **options: asyncio.run(streamed(**options)),
        lambda **options: [
            *map(pickle.loads(pickle.dumps(kf.pusher(step, (0, 1), **options))), zs)
        ],
    ]
    for engine in "plain", "python":
        for driver in drivers:
            assert driver(engine=engine)[-1].x == pytest.approx(2)
            with pytest.raises(kf.KalmanError, match="engine is 'fast'"):
                driver(engine="fast")
        assert bool(traces) == (engine == "python")


def level():
    return kf.kalman_linear(Phi=1, Xi=0.5, A=1, Z=1)


def calling(step):
    return lambda state, z: step(state, z)


def driving(step):
    return lambda state, z: kf.fold(step, np.array([z]), state)


NESTED = {
    "robust": (lambda: kf.robust(level()), [2.0, 4.0], (0, 1)),
    "a function": (lambda: calling(level()), [2.0, 4.0], (0, 1)),
    "a driver": (lambda: driving(level()), [2.0, 4.0], (0, 1)),
    "batched": (lambda: kf.batched(level()), [[2.0], [4.0]], ([[0]], 1)),
    "clutter": (lambda: kf.associating(kf.batched(level()), clutter=0.1), [[[2]]], ([[0]], 1)),
    "rewinding": (
        lambda: kf.rewinding(kf.varying(lambda dt: level()), history=2),
        [(1, 2.0), (0, 4.0)],
        (0, 1),
    ),
}


@pytest.mark.parametrize("driver", [kf.fold, lambda *a, **k: list(kf.estimates(*a, **k))[-1]])
@pytest.mark.parametrize(("build", "packets", "prior"), NESTED.values(), ids=NESTED)
def test_a_plain_engine_reaches_the_filters_inside_a_step(build, packets, prior, driver, traces):
    found = driver(build(), packets, prior, engine="plain")
    assert not traces
    assert_allclose(found.x, driver(build(), packets, prior).x, 1e-12)
    assert traces


def test_and_passes_over_code_that_they_have_already(monkeypatch):
    inner, taken, update = level(), [], guarded.updated
    reduce(inner, [1.0] * 3, (0, 1))
    monkeypatch.setattr(guarded, "updated", lambda *given: taken.append(1) or update(*given))
    prior = np.zeros(1), np.ones((1, 1))
    reduce(inner, [1.0] * 3, prior)
    before = len(taken)
    kf.fold(calling(inner), [1.0] * 3, prior, engine="plain")
    assert len(taken) == before + 3


def test_but_not_a_filter_that_feeds_the_run(traces):
    feeding = (state.x for state in kf.estimates(level(), [2.0, 4.0], (0, 1)))
    kf.fold(lambda total, x: total + x, feeding, 0, engine="plain")
    assert traces


@NATIVE
def test_nor_does_a_python_engine_let_them_load_llvmlite():
    program = """
inner, seen = kf.kalman_linear(Phi=np.eye(12), Xi=0, A=np.ones((1, 12)), Z=4), []
noting = lambda state, z: seen.append(z) or inner.update(state, z)
for driver in kf.fold, lambda *given, engine: list(kf.estimates(*given, engine=engine))[-1]:
    assert np.allclose(driver(noting, [16.0], (np.zeros(12), 1), engine="python").x, 1)
print("llvmlite" in sys.modules)
"""
    done = elsewhere(program)
    assert done.stdout == "False\n", done.stderr


COLD = """
step = kf.kalman_linear(Phi=np.eye(12), Xi=0, A=np.ones((1, 12)), Z=4)
prior, one = (np.zeros(12), 1), kf.compiled(step)
track, many = kf.scan(step, [16.0], prior), kf.scan_many(step, [[16.0]], prior)
batch = kf.batched(step)((np.zeros((2, 12)), 1), np.full(2, 16.0))
for found in track, many, batch, step(prior, 16.0), one(prior, 16.0):
    assert np.allclose(found.x, 1)
print(track.engine, many.engine, one.engine, "llvmlite" in sys.modules)
"""


@pytest.mark.parametrize("engine", ["plain", "python"])
def test_a_variable_sets_the_engine_of_a_process(engine):
    done = elsewhere(COLD, KALFOLD_ENGINE=engine)
    assert done.stdout.split() == [engine] * 3 + ["False"], done.stderr


def test_an_unknown_engine_in_the_environment_is_an_error():
    assert "KALFOLD_ENGINE is 'fast'" in elsewhere(COLD, KALFOLD_ENGINE="fast").stderr
