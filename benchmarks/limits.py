"""Start-up, compile times, memory and growth. What needs a cold start gets a process of its own."""

import tracemalloc
from functools import partial

import numpy as np

import kalfold as kf

from .timing import best, duration, line, printed, table
from .workloads import prior, readings, tracker

SETUP = """
import functools, itertools, resource, sys, time
import numpy as np
from benchmarks.workloads import *
def peak():
    try:  # on Linux, ru_maxrss would start from the parent's peak
        return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
"""


def fresh(code):
    """The numbers that the code prints in a new interpreter."""
    return [float(word) for word in printed(SETUP + code).split()]


def cold(before, timed, rounds=2):
    code = f"{before}\nstart = time.perf_counter()\n{timed}\nprint(time.perf_counter() - start)"
    return duration(min(fresh(code)[0] for _ in range(rounds)))


def start_up():
    yield "`import kalfold`, after numpy", cold("", "import kalfold", 7)
    yield (
        "The same, with the first filter's modules",
        cold("", "from kalfold import kalman_linear"),
    )
    for title, model, form, driver in (
        ("tracker", "tracker()", "joseph", "scan"),
        ("tracker", "tracker()", "information", "smooth"),
        ("dense n = 7, about the largest that unrolls", "dense(7, 3)", "joseph", "scan"),
        ("dense n = 15", "dense(15, 6)", "information", "scan"),
        ("dense n = 200", "dense(200, 20)", "joseph", "scan"),
        ("dense n = 200", "dense(200, 20)", "sqrt", "smooth"),
    ):
        before = f"import kalfold as kf; m = {model}; zs = readings(m, 3)"
        timed = f"kf.{driver}(kf.kalman_linear(**m, form={form!r}), zs, prior(m), engine='native')"
        yield f"First native `{driver}`, {title}, {form} form", cold(before, timed)


def constant_memory():
    for name, call in (
        ("estimates", "for _ in kf.estimates(step, packets, (0, 1)): pass"),
        ("fold", "kf.fold(step, packets, (0, 1))"),
        ("log_likelihood", "kf.log_likelihood(step, packets, (0, 1))"),
    ):
        short, long = fresh(
            "import kalfold as kf\nstep = kf.kalman_linear(Phi=1, Xi=1, A=1, Z=1)\n"
            "for count in 10**4, 3 * 10**6:\n"
            f"    packets = (float(t % 7) for t in range(count))\n    {call}\n    print(peak())"
        )
        title = f"Peak memory of `{name}` over a generator, 3 × 10⁶ packets beside 10⁴"
        yield title, f"{long - short:+.1f} MiB"
    short, long = fresh(
        "import kalfold as kf\nm, rng = tracker(), np.random.default_rng(0)\nzs = readings(m, 3)\n"
        "for count in 1000, 9000:\n    for _ in range(count):\n"
        "        step = kf.kalman_linear(**m | {'Z': 1 + rng.random()})\n"
        "        kf.scan(step, zs, step(prior(m), zs[0]))\n    print(peak())"
    )
    yield "Peak memory after 10⁴ accumulators beside 10³", f"{long - short:+.1f} MiB"


def scan_memory():
    model = tracker()
    step, zs = kf.kalman_linear(**model), readings(model, 10**5, gaps=True)
    for title, source in ("an array", lambda: zs), ("a generator", lambda: iter(zs)):
        kf.scan(step, source(), prior(model))
        tracemalloc.start()
        track = kf.scan(step, source(), prior(model))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        held = sum(part.nbytes for part in vars(track).values() if isinstance(part, np.ndarray))
        yield (
            f"Peak memory of `scan` over {title}, over what it returns",
            f"{peak / held:.2f}×",
        )


def growth():
    model = tracker()
    step, zs = kf.kalman_linear(**model), readings(model, 10**6, gaps=True)
    for driver in kf.fold, kf.scan, kf.smooth:
        short, long = best(*[partial(driver, step, zs[:n], prior(model)) for n in (10**5, 10**6)])
        yield f"Time of `{driver.__name__}`, 10⁶ steps over 10⁵", f"{long / short:.1f}×"


def report():
    table("Measure", "Result")
    for group in start_up, constant_memory, scan_memory, growth:
        for row in group():
            line(*row)
