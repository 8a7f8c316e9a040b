"""Where machine code cannot run, kalfold falls back, says why, and gives the right answer."""

import subprocess
import sys

import numpy as np
import pytest

import kalfold as kf
from kalfold._engine.native import elf
from tests.support import NATIVE, ROOT

RUN = """
import numpy as np, kalfold as kf
step = kf.kalman_linear(Phi=np.eye(20), Xi=0, A=np.ones((1, 20)), Z=1)
prior, zs = (np.zeros(20), 1), np.full(20, 401.0)
compiled = kf.compiled(step)
track, one = kf.scan(step, zs, prior), compiled(prior, 21.0)
assert np.allclose(track.x[-1], 20) and np.allclose(one.x, 1) and compiled.engine == "python"
print(track.engine, track.reason)
try:
    kf.scan(step, zs, prior, engine="native")
except kf.KalmanError as error:
    print(error)
"""
# Linux's PR_SET_MDWE, which is what systemd's MemoryDenyWriteExecute asks for.
DENY = """
import ctypes, sys
if sys.platform != "linux" or ctypes.CDLL(None).prctl(65, *map(ctypes.c_ulong, (1, 0, 0, 0))):
    from llvmlite import binding
    def refuse():
        raise PermissionError
    binding.check_jit_execution = refuse
"""
COMPILE = "import kalfold as kf; kf.fold(kf.running_count, [1, 2], 0, engine='native')"
MACHINES = {
    "old": ("import llvmlite; llvmlite.__version__ = '0.43.0'", "llvmlite 0.43.0 is too old"),
    "denied": (DENY, "denies executable memory"),
    "denied later": (COMPILE + DENY, "denies executable memory"),
    "32-bit": (
        "import struct, ctypes, numpy; size = struct.calcsize\n"
        "struct.calcsize = lambda code: 4 if code == 'P' else size(code)",
        "needs a 64-bit Python",
    ),
}


@NATIVE
@pytest.mark.parametrize(("setting", "reason"), MACHINES.values(), ids=MACHINES)
def test_falls_back_and_says_why(setting, reason):
    command = [sys.executable, "-c", setting + RUN]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    fallen_back, refused = done.stdout.splitlines()
    assert fallen_back.startswith("python ") and reason in fallen_back
    assert reason in refused


@NATIVE
@pytest.mark.parametrize(("name", "value"), [("processor", str), ("_ADDRESS", -1)])
def test_llvm_links_what_the_loader_cannot(name, value, monkeypatch, fresh_engine):
    """On another system, or with an unknown relocation. The step calls Python and the C library."""

    def run():
        step = kf.compiled(lambda total, z: total + np.sin(z) * 0.25)
        assert step(np.ones(3), np.arange(3.0)).tolist() == pytest.approx(1 + np.sin([0, 1, 2]) / 4)
        return step.engine

    assert run() == "native"
    fresh_engine()
    monkeypatch.setattr(elf, name, value)
    assert run() == "native"
