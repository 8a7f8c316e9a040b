"""The 4-state tracker folds in a board's heap, which does not grow."""

import os

import numpy as np
import pytest

import kalfold as kf
from scripts import manifest, mpy
from scripts.runtimes import ROOT, micropython, mpy_cross, output, run_native
from tests.support import tracker

PRIOR = np.zeros(4), 10.0
SCRIPT = ROOT / "scripts/board_tracker.py"
BAD_PACKET = """
from kalfold import kalman_static, kalman_dynamic, estimates
from kalfold import KalmanError
rows = [[1, 0.1, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0.1], [0, 0, 0, 1]]
step, state = kalman_dynamic([[0.5, 0.2], [0.2, 0.8]]), ([0, 0, 0, 0], 10)
for zs in [[1, 2], [1, 2, 3]], [[3, 4], None, [5, None]] * 20:
    try:
        for state in estimates(step, ((1, rows, None, None, rows[::2], z) for z in zs), state):
            pass
        print("done")
    except KalmanError as error:
        print(error)
"""


@pytest.fixture
def exported(tmp_path):
    text = kf.export(kf.kalman_linear(**tracker()), PRIOR, np.zeros(2), language="python")
    (tmp_path / "kalman.py").write_text(text, "utf-8")
    mpy.compile_file(tmp_path / "kalman.py", tmp_path / "lib/kalman.mpy", "kalman")
    return tmp_path / "lib"


@pytest.fixture(scope="module")
def run_costliest(tmp_path_factory):
    """Runs on what takes the most heap: plain `mpy-cross`, and a long path for each `__file__`."""
    folder = tmp_path_factory.mktemp("plain")
    folder /= "lib".ljust(74 - len(str(folder)), "_")
    for name in manifest.listed():
        target = (folder / name).with_suffix(".mpy")
        target.parent.mkdir(parents=True, exist_ok=True)
        output([*mpy_cross(), "-o", target, name], cwd=ROOT)

    def run(heap, *arguments):
        command = [*micropython(), "-X", f"heapsize={heap}", *arguments]
        return output(command, cwd=folder, env={**os.environ, "MICROPYPATH": str(folder)})

    return run


def assert_folded(printed, count):
    _, early, late, *x = map(float, printed.split())

    # The collector is conservative, so a stale pointer may keep a few blocks alive.
    assert late - early <= 512
    k = np.arange(-10, count)
    zs = np.column_stack([k / 10 + k % 7, k % 5 - k / 20])
    np.testing.assert_allclose(x, kf.fold(kf.kalman_linear(**tracker()), zs, PRIOR).x, rtol=1e-10)


LENGTHS = pytest.mark.parametrize("count", [150, pytest.param(10_000, marks=pytest.mark.sweep)])


@LENGTHS
@pytest.mark.parametrize(
    ("library", "kind", "heap"),
    [("source", "joseph", "192k"), ("exported", "exported", "32k")],
)
def test_the_tracker_fits(request, library, kind, heap, count):
    folder = request.getfixturevalue(library)
    assert_folded(run_native(folder, SCRIPT, f"{kind},{count}", heap=heap), count)


@pytest.mark.sweep
@pytest.mark.parametrize("kib", range(128, 192, 6))
def test_compiling_never_takes_the_heap_that_a_step_needs(source, kib):
    assert_folded(run_native(source, SCRIPT, "joseph,30", heap=f"{kib}k"), 30)


@LENGTHS
@pytest.mark.parametrize("kind", ["joseph", "dynamic"])
def test_it_fits_96_kib_however_it_was_compiled(run_costliest, kind, count):
    assert_folded(run_costliest("96k", SCRIPT, f"{kind},{count}"), count)


def test_there_is_room_to_report_a_bad_packet_and_go_on(run_costliest):
    assert run_costliest("96k", "-c", BAD_PACKET).splitlines() == [
        "packet 1: A has shape (2, 4), but z has 3 entries and x has 4, so A must be (3, 4)",
        "done",
    ]
