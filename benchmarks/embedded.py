"""`python -m benchmarks.embedded`: speed and heap on MicroPython, beside a filter on lists."""

import tempfile
from pathlib import Path

import numpy as np

import kalfold as kf
from scripts import manifest, mpy
from scripts.runtimes import run_native

TILT = """
x0, z0, Xi, Z = [0.0, 0.0], [2.0], [1e-3, 1e-7], [1.0]
F, H = [[1.0, -0.01], [0.0, 1.0]], [[1.0, 0.0]]
f, Phi, h, A = lambda x: [x[0] - 0.01 * x[1], x[1]], lambda x: F, lambda x: [x[0]], lambda x: H
"""
TRACKER = """
x0, z0, Xi, Z = [0.0] * 4, [3.0, -1.0], [0.02] * 4, [0.5] * 2
F = [[1.0, 0.0, 0.1, 0.0], [0.0, 1.0, 0.0, 0.1], [0.0, 0.0, 1.0, 0.0], [0.0, 0.0, 0.0, 1.0]]
H = [[1.0, 0.0, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0]]
f, Phi = lambda x: [x[0] + 0.1 * x[2], x[1] + 0.1 * x[3], x[2], x[3]], lambda x: F
h, A = lambda x: [x[0], x[1]], lambda x: H
"""
ALTIMETER = """
import math
x0, z0, Xi, Z = [500.0, 0.0, 0.0], [95.3, 0.0], [1e-3, 1e-3, 0.1], [1e-3, 0.2]
F = [[1.0, 0.05, 0.0], [0.0, 1.0, 0.05], [0.0, 0.0, 1.0]]
f, Phi = lambda x: [x[0] + 0.05 * x[1], x[1] + 0.05 * x[2], x[2]], lambda x: F
h = lambda x: [101.3 * math.exp(x[0] / -8200), x[2]]
A = lambda x: [[101.3 * math.exp(x[0] / -8200) / -8200, 0.0, 0.0], [0.0, 0.0, 1.0]]
"""
LINEAR, EXTENDED = "kalman_linear(Phi=F, A=H, ", "kalman_extended(f=f, h=h, "
MODELS = {
    "tilt": (TILT, LINEAR),
    "tracker": (TRACKER, LINEAR),
    "altimeter, own Jacobians": (ALTIMETER, EXTENDED + "Phi=Phi, A=A, "),
    "altimeter": (ALTIMETER, EXTENDED),
}
# General helpers on nested lists, the Joseph form and the model's own Jacobians.
BY_HAND = """
def flip(M): return list(zip(*M))
def times(L, R):
    columns = flip(R)
    return [[sum([a * b for a, b in zip(row, c)]) for c in columns] for row in L]
def plus(L, R, scale=1.0): return [[a + scale * b for a, b in zip(*rows)] for rows in zip(L, R)]
def square(v): return [[a * (i == j) for j in range(len(v))] for i, a in enumerate(v)]
def sandwich(L, M): return times(times(L, M), flip(L))
def solved(D, B):
    rows = [list(d) + list(b) for d, b in zip(D, B)]
    for k in range(len(rows)):
        top = [a / rows[k][k] for a in rows[k]]
        rows = [[a - row[k] * b for a, b in zip(row, top)] for row in rows]
        rows[k] = top
    return [row[len(D):] for row in rows]
drift, noise, unit = square(Xi), square(Z), square([1.0] * len(x0))
def step(state, z):
    x, P = f(state[0]), plus(sandwich(Phi(state[0]), state[1]), drift)
    slope = A(x)
    AP = times(slope, P)
    K = flip(solved(plus(times(AP, flip(slope)), noise), AP))
    v = [a - b for a, b in zip(z, h(x))]
    x = [a + sum([k * b for k, b in zip(row, v)]) for a, row in zip(x, K)]
    return x, plus(sandwich(plus(unit, times(K, slope), -1.0), P), sandwich(K, noise))
state = x0, unit
"""
VERBATIM = "import kalfold as kf\nstep, state = kf.%sXi=Xi, Z=Z), (x0, 1)\n"
EXPORTED = "from kalman import PRIOR as state, kalman as step\n"
# It prints the least time of a batch of 30 steps, that of the first 3, and x.
RUN = """
import time
times_ = []
for count in [3] + [30] * %d:
    start = time.ticks_us()
    for k in range(count):
        state = step(state, [a + k %% 5 / 40 for a in z0])
    times_.append(time.ticks_diff(time.ticks_us(), start))
print(min(times_[1:]) / 30, times_[0], *state[0])
"""


def run(library, script, kib, batches=4):
    (library / "main.py").write_text(script + RUN % batches)
    return np.array(run_native(library, "main.py", heap=f"{kib}k").split(), float)


def least_heap(library, script, low, high):
    """In KiB, by bisection. Fragmentation can make a size just above it fail."""
    while high - low > 2:
        middle = (low + high) // 2
        try:
            run(library, script, middle, 1)
            high = middle
        except RuntimeError as error:
            if "MemoryError" not in str(error):
                raise
            low = middle
    return high


def report(folder):
    source, bytecode = manifest.copy(folder / "source"), mpy.build(folder / "bytecode")
    for title, library in ("source", source), (".mpy", bytecode):
        size = sum(path.stat().st_size for path in library.glob("kalfold/**/*.*py"))
        print(f"{len(manifest.listed())} files as {title}: {size / 1024:.0f} KiB")

    print("\n| Model | Way | Steps a second | × by hand | First 3 steps, ms | Least heap, KiB |")
    print("|---|---|---|---|---|---|")
    for name, (model, call) in MODELS.items():
        scope, verbatim = {}, model + VERBATIM % call
        exec(verbatim, scope)
        kf.export(scope["step"], scope["state"], scope["z0"], path=source / "kalman.py")
        mpy.compile_file(source / "kalman.py", bytecode / "kalman.mpy", "kalman")
        ways = {  # each with the bounds of its least heap
            "by hand": (source, model + BY_HAND, 8, 40),
            "verbatim": (source, verbatim, 96, 152),
            "verbatim, not compiled": (bytecode, verbatim + "step._calls = 3", 72, 136),
            "exported": (bytecode, model + EXPORTED, 8, 40),
        }
        runs = [[run(*way[:2], 192) for way in ways.values()] for _ in range(9)]
        best = np.min(runs, axis=0)
        np.testing.assert_allclose(best[:, 2:], best[[0] * len(ways), 2:], 1e-6, 1e-6)
        for (title, way), (each, first) in zip(ways.items(), best[:, :2]):
            cells = f"{1e6 / each:,.0f} | {best[0, 0] / each:.2g} | {first / 1e3:.1f}"
            print(f"| {name} | {title} | {cells} | {least_heap(*way)} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        report(Path(scratch))
