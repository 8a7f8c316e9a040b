"""`python -m benchmarks.embedded`: the 4-state tracker's speed and heap on MicroPython."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

import kalfold as kf
from scripts import manifest, mpy
from scripts.runtimes import ROOT, run_native, run_ulab
from tests.support import tracker

SCRIPT = ROOT / "scripts/board_tracker.py"
RUNS = 5
DENSE = """
import sys, time
from kalfold import kalman_linear
rows = [[(i == j) + (i * 7 + j * 3) % 11 / 200 + 0.001 for j in range(12)] for i in range(12)]
step = kalman_linear(Phi=rows, Xi=1, A=rows[:4], Z=1)
state = step(([0] * 12, 1), [1, 2, 3, 4])
start = time.ticks_us()
for _ in range(int(sys.argv[1])):
    state = step(state, [1, 2, 3, 4])
print(time.ticks_diff(time.ticks_us(), start) / 1e6)
"""


def best_rate(lines, count):
    return count / min(float(line.split()[0]) for line in lines)


def fits(library, form, kib):
    try:
        run_native(library, SCRIPT, f"{form},100", heap=f"{kib}k")
    except RuntimeError as error:
        if "MemoryError" not in str(error):
            raise
        return False
    return True


def least_heap(library, form):
    """In KiB, by bisection. Fragmentation can make a size just above it fail."""
    low, high = 8, 256
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if fits(library, form, middle) else (middle, high)
    return high


def native_row(title, library, form, kib, count=100):
    lines = [run_native(library, SCRIPT, f"{form},{count}", heap=f"{kib}k") for _ in range(RUNS)]
    held = int(lines[0].split()[2]) / 1024
    cells = f"{kib} | {best_rate(lines, count):,.0f} | {held:.0f} | {least_heap(library, form)}"
    print(f"| {title} | {cells} |")


def node_rate(library, script, argument, count):
    lines = run_ulab(library, script, *[argument] * RUNS * 2).splitlines()
    return f"{best_rate(lines, count):,.0f}"


def report(folder):
    source, bytecode = manifest.copy(folder / "source"), mpy.build(folder / "bytecode")
    text = kf.export(kf.kalman_linear(**tracker()), (np.zeros(4), 10.0), np.zeros(2))
    (source / "kalman.py").write_text(text, "utf-8")
    mpy.compile_file(source / "kalman.py", bytecode / "kalman.mpy", "kalman")
    for title, library in ("source", source), (".mpy", bytecode):
        size = sum(path.stat().st_size for path in library.glob("kalfold/**/*.*py"))
        print(f"{len(manifest.listed())} files as {title}: {size / 1024:.0f} KiB")

    print("\n| Native MicroPython | Heap, KiB | Steps a second | Held, KiB | Least heap, KiB |")
    print("|---|---|---|---|---|")
    native_row("joseph, from `.mpy`", bytecode, "joseph", 96)
    native_row("joseph, `kalman_dynamic`, from `.mpy`", bytecode, "dynamic", 96)
    native_row("joseph, from source", source, "joseph", 192)
    native_row("sqrt, from `.mpy`", bytecode, "sqrt", 192)
    native_row("information, from `.mpy`", bytecode, "information", 192)
    native_row("joseph, exported, from `.mpy`", bytecode, "exported", 32, 5000)

    # ulab is built in and cannot be hidden, so these kernels decline all work.
    idle = Path(shutil.copytree(source, folder / "idle"))
    (idle / "kalfold/_arrays/board/ulab_kernels.py").write_text(
        "product = apply = lambda *_: None\n"
    )
    (folder / "dense.py").write_text(DENSE)
    print("\n| MicroPython on node, steps a second | With ulab | Without |\n|---|---|---|")
    for title, script, argument in (
        ("joseph, the tracker", SCRIPT, "joseph,10"),
        ("joseph, dense: 12 states, 4 sensors", folder / "dense.py", "10"),
    ):
        rates = [node_rate(library, script, argument, 10) for library in (source, idle)]
        print(f"| {title} | {' | '.join(rates)} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        report(Path(scratch))
