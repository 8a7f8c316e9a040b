"""Hunt for cliffs: every driver and form over the sizes of state and reading, beside the peers."""

from collections import deque
from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kalfold as kf

from . import peers
from .timing import best, elsewhere, line, require_agreement, table, times
from .workloads import dense, many_sensors, prior, readings

PLOT = Path(__file__).parent.parent / "docs" / "speed.png"
STATES = 1, 2, 4, 7, 12, 20, 50, 100, 300
SERIES = 16
PEERS = {
    "reduce": {"filterpy": peers.filterpy},
    "estimates": {"filterpy": peers.filterpy},
    "fold": {"filterpy": peers.filterpy},
    "scan": {"filterpy": peers.filterpy_batch, "statsmodels": peers.statsmodels},
    "smooth": {
        "filterpy": partial(peers.filterpy_batch, smooth=True),
        "statsmodels": partial(peers.statsmodels, smooth=True),
    },
    "log_likelihood": {"statsmodels": peers.statsmodels_likelihood},
    "scan_many": {"statsmodels": peers.statsmodels_each},
}
PLOTTED = "reduce", "scan", "smooth", "log_likelihood", "scan_many"


def _states(n):
    return dense(n, max(1, n // 3))


class Case(NamedTuple):
    """Each of the drivers on each size, which is n unless the `model` takes it for b."""

    sizes: tuple
    drivers: tuple
    form: str = "joseph"
    longest: int = 1000
    dtype: type = np.float64
    model: Callable = _states


MAIN = "n = 1 to 300"
CASES = {
    MAIN: Case(STATES, PLOTTED),
    "`estimates` and `fold`": Case((2, 20, 100), ("estimates", "fold")),
    "b = 1 to 1,000 independent sensors": Case(
        (1, 10, 30, 100, 1000), ("reduce", "log_likelihood"), model=many_sensors
    ),
    "10 steps": Case((2, 20), ("scan", "smooth"), longest=10),
    "float32": Case((2, 20, 100), ("reduce", "scan"), dtype=np.float32),
    **{f"{form} form": Case((4, 30), ("scan",), form) for form in ("canonical", "simple")},
    **{f"{f} form": Case((3, 10, 50), ("reduce", "smooth"), f) for f in ("sqrt", "information")},
}


class Point(NamedTuple):
    fast: bool
    case: str
    driver: str
    peer: str
    n: int
    b: int
    ratio: float

    def __str__(self):
        return f"{times(self.ratio)} (`{self.driver}`, n = {self.n}, b = {self.b})"


def _ours(driver, step, zs, start):
    if driver == "log_likelihood":
        return [kf.log_likelihood(step, zs, start)]
    if driver == "estimates":
        return deque(kf.estimates(step, zs, start), 1)[0]
    options = {"keep": ("x", "P")} if driver == "scan" else {}
    result = (reduce if driver == "reduce" else getattr(kf, driver))(step, zs, start, **options)
    return result.x, result.P


def _ratios(case, model, driver, longest):
    b, n = model["A"].shape
    steps = int(np.clip(3e7 / (max(n, b) ** 3 + 10 * max(n, b) ** 2), 4, longest))
    shape = (SERIES, max(1, steps // SERIES)) if driver == "scan_many" else (steps,)
    zs, start = readings(model, *shape, gaps=True), prior(model)
    matrices = {name: matrix.astype(case.dtype) for name, matrix in model.items()}
    given = zs.astype(case.dtype), tuple(part.astype(case.dtype) for part in start)
    ours = partial(_ours, driver, kf.kalman_linear(**matrices, form=case.form), *given)
    runs = {name: peer(model, start, zs) for name, peer in PEERS[driver].items()}
    ours()  # so that the next call is past any compiling
    found, tolerance = ours(), max(1e-7, 1e4 * np.finfo(case.dtype).eps)
    for name, run in runs.items():
        require_agreement(found, run(), tolerance, f"{name} ({driver}, n = {n}, b = {b})")
    mine, *theirs = best(ours, *runs.values(), rounds=2)
    return [(name, n, b, time / mine) for name, time in zip(runs, theirs)]


def points(fast):
    for name, case in CASES.items():
        longest = case.longest if fast else min(case.longest, 200)
        for size, driver in product(case.sizes, case.drivers):
            for found in _ratios(case, case.model(size), driver, longest):
                yield Point(fast, name, driver, *found)


def _draw(found):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    pairs = [(driver, peer) for driver in PLOTTED for peer in PEERS[driver]]
    for axes, fast in zip(figure.subplots(1, 2, sharey=True), (True, False)):
        for driver, peer in pairs:
            ratios = [p.ratio for p in found if p[:4] == (fast, MAIN, driver, peer)]
            style = f"C{PLOTTED.index(driver)}" + ("-" if peer == "filterpy" else "--")
            axes.loglog(STATES, ratios, style, label=f"{driver} / {peer}")
        axes.axhline(1, color="black", lw=0.8)
        axes.set(xlabel="states, n", title="with fast" if fast else "without fast")
        axes.grid(alpha=0.3)
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_formatter("{x:g}")
    figure.axes[0].set_ylabel("the peer's time over kalfold's")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(PLOT, dpi=110)


def _span(found, case, fast, peer):
    ratios = [p.ratio for p in found if (p.case, p.fast, p.peer) == (case, fast, peer)]
    return f"{times(min(ratios))} to {times(max(ratios))}" if ratios else ""


def report():
    found = [Point(*p) for fast in (True, False) for p in elsewhere(points, fast, fast=fast)]
    columns = list(product((True, False), ("filterpy", "statsmodels")))
    table("Case", *[peer + ", without `fast`" * (not fast) for fast, peer in columns])
    for case in CASES:
        line(case, *[_span(found, case, *column) for column in columns])
    print()
    for fast, peer in columns:
        lowest = min((p for p in found if (p.fast, p.peer) == (fast, peer)), key=lambda p: p.ratio)
        print(f"Lowest beside {peer}{', without `fast`' * (not fast)}: {lowest}, {lowest.case}")
    _draw(sorted(found, key=lambda point: point.n))
