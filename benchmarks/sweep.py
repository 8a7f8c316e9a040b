"""Hunt for cliffs: every driver and form over the sizes of state and reading, beside the peers."""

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
STATES = 1, 2, 4, 6, 8, 12, 20, 30, 50, 100, 200, 300
SENSORS = 1, 3, 10, 30, 100, 300, 1000
OTHER_FORMS, THEIR_STATES = ("canonical", "simple", "sqrt", "information"), (2, 8, 30, 100)
SERIES = 16
# Each driver's peers.
DRIVERS = {
    "reduce": {"filterpy": peers.filterpy},
    "fold": {"filterpy": peers.filterpy},
    "scan": {"filterpy": peers.filterpy_batch, "statsmodels": peers.statsmodels},
    "smooth": {
        "filterpy": partial(peers.filterpy_batch, smooth=True),
        "statsmodels": partial(peers.statsmodels, smooth=True),
    },
    "log_likelihood": {"statsmodels": peers.statsmodels_likelihood},
    "scan_many": {"statsmodels": peers.statsmodels_each},
}


class Point(NamedTuple):
    fast: bool
    driver: str
    peer: str
    form: str
    n: int
    b: int
    ratio: float


def _settings():
    for n, driver in product(STATES, DRIVERS):
        yield dense(n, max(1, n // 3)), "joseph", driver
    for b, driver in product(SENSORS, ("reduce", "scan", "log_likelihood")):
        yield many_sensors(b), "joseph", driver
    for form, n, driver in product(OTHER_FORMS, THEIR_STATES, ("reduce", "smooth")):
        yield dense(n, max(1, n // 3)), form, driver


def _ours(driver, step, zs, start):
    if driver == "log_likelihood":
        return [kf.log_likelihood(step, zs, start)]
    options = {"keep": ("x", "P")} if driver == "scan" else {}
    result = (reduce if driver == "reduce" else getattr(kf, driver))(step, zs, start, **options)
    return result.x, result.P


def points(fast):
    for model, form, driver in _settings():
        b, n = model["A"].shape
        steps = int(np.clip(3e7 / (max(n, b) ** 3 + 10 * max(n, b) ** 2), 4, 400))
        shape = (SERIES, max(1, steps // 4)) if driver == "scan_many" else (steps,)
        zs, start = readings(model, *shape, gaps=True), prior(model)
        ours = partial(_ours, driver, kf.kalman_linear(**model, form=form), zs, start)
        ours()  # so that the next call is past any compiling
        runs = {name: peer(model, start, zs) for name, peer in DRIVERS[driver].items()}
        found = ours()
        for name, run in runs.items():
            require_agreement(found, run(), 1e-7, f"{name} ({driver}, {form}, n = {n}, b = {b})")
        mine, *theirs = best(ours, *runs.values(), rounds=3 if steps > 4 else 1)
        for name, time in zip(runs, theirs):
            yield Point(fast, driver, name, form, n, b, time / mine)


def _lowest(chosen):
    low, high = min(chosen, key=lambda p: p.ratio), max(p.ratio for p in chosen)
    return f"{times(low.ratio)} (n = {low.n}, b = {low.b})", times(high)


def _draw(found):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    pairs = [(driver, peer) for driver, own in DRIVERS.items() for peer in own]
    for axes, fast in zip(figure.subplots(1, 2, sharey=True), (True, False)):
        for driver, peer in pairs:
            chosen = [p for p in found if p[:4] == (fast, driver, peer, "joseph")][: len(STATES)]
            style = {
                "color": f"C{list(DRIVERS).index(driver)}",
                "ls": "-" if peer == "filterpy" else "--",
            }
            axes.loglog(STATES, [p.ratio for p in chosen], label=f"{driver} / {peer}", **style)
        axes.axhline(1, color="black", lw=0.8)
        axes.set(xlabel="states, n", title="with fast" if fast else "without fast")
        axes.grid(alpha=0.3)
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_formatter("{x:g}")
    figure.axes[0].set_ylabel("the peer's time over kalfold's")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(PLOT, dpi=110)


def report():
    found = [
        Point(*point) for fast in (True, False) for point in elsewhere(points, fast, fast=fast)
    ]
    table("Driver", "Form", "Peer", "Lowest", "Highest", "Lowest without `fast`", "Highest without")
    groups = {
        "joseph": ["joseph"],
        "canonical, simple": OTHER_FORMS[:2],
        "sqrt, information": OTHER_FORMS[2:],
    }
    for (name, forms), (driver, own) in product(groups.items(), DRIVERS.items()):
        for peer in own:
            if some := [
                p for p in found if (p.driver, p.peer) == (driver, peer) and p.form in forms
            ]:
                cells = [_lowest([p for p in some if p.fast is fast]) for fast in (True, False)]
                line(f"`{driver}`", name, peer, *cells[0], *cells[1])
    _draw(found)
