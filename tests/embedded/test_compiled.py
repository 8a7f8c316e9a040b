"""A board compiles a filter that is called often, and nothing but its speed may show that."""

import json

import pytest

from scripts.runtimes import ROOT, run_native, run_ulab
from tests.embedded.rehearsed import rehearsed

SCRIPT = ROOT / "tests/embedded/scripts/compiled.py"
NAMES = "linear,sqrt,information,noise by state,gated,dynamic,extended,angles,unscented,halves"
NAMES = [*NAMES.split(","), "zeros", "given zeros", "overflow"]
NO_PLAIN_STEP = """
import kalfold as kf
step, state = kf.kalman_linear(Phi=[[1, 1], [0, 1]], Xi=1, A=[1, 0], Z=1), ([0, 0], 1)
for z in [1, None] * 9:
    state = step(state, z)
type(step)._predict = None
print(len(step(step(state, 1), None).x))
try:
    step.Phi[0][1] = 2
except ValueError as error:
    print(error)
"""


def assert_same(printed, names):
    lines = list(map(json.loads, printed.splitlines()))
    assert [
        name for name, is_same, programs, errors in lines if is_same and programs and errors
    ] == names


def test_states_errors_and_calls_are_those_of_the_plain_step(source):
    assert_same(run_native(source, SCRIPT, *NAMES), NAMES)


@pytest.mark.sweep
def test_also_with_ulab_and_in_single_precision(source):
    names = ["linear", "extended"]
    assert_same(run_ulab(source, SCRIPT, *names), names)
    assert_same(rehearsed(SCRIPT, *names), names)


def test_gaps_compile_too_and_the_model_cannot_go_stale(source):
    assert run_native(source, "-c", NO_PLAIN_STEP) == "2\nassignment destination is read-only\n"
