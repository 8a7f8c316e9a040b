"""Clocks, the test of agreement, and new processes."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np


def clocked(run):
    start = time.perf_counter()
    result = run()
    return time.perf_counter() - start, result


def best(*runs, rounds=5):
    """The shortest time of each. They take turns, so that a slow spell falls on all alike."""
    return np.min([[clocked(run)[0] for run in runs] for _ in range(rounds)], axis=0)


def duration(seconds):
    units = ("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)
    unit, scale = next((u for u in units if seconds >= u[1] * 0.9995), units[-1])
    return f"{seconds / scale:.3g} {unit}"


def times(ratio):
    """To two digits, since a ratio moves by about a third from run to run."""
    return f"{float(f'{ratio:.2g}'):,g}×"


def require_agreement(ours, theirs, tolerance, name):
    for mine, other in zip(ours, theirs, strict=True):
        error = np.abs(mine - np.asarray(other)).max() / np.abs(mine).max()
        if not error <= tolerance:
            raise SystemExit(f"{name} differs from kalfold by {error:.1e}")


def printed(code):
    """What the code prints in a new interpreter."""
    # An installed package has its bytecode, so these runs must be allowed to write theirs.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    command, root = [sys.executable, "-c", code], Path(__file__).parent.parent
    return subprocess.check_output(command, cwd=root, env=environment, text=True)


def elsewhere(function, *arguments, fast=True):
    """The items that the function gives in a new interpreter, with or without llvmlite."""
    module = function.__module__
    code = "import json, sys\n" + "sys.modules['llvmlite'] = None\n" * (not fast)
    code += (
        f"import {module}\nprint(json.dumps(list({module}.{function.__name__}(*{arguments!r}))))"
    )
    return json.loads(printed(code))


def typical(function, *arguments):
    """The median of each item, or of the only one, over three new interpreters."""
    return np.median([elsewhere(function, *arguments) for _ in range(3)], axis=0).squeeze()[()]


def table(*columns):
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def line(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
