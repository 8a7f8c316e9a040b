"""Run what `export` wrote, on each runtime, and read the answers back as flat lists of floats."""

import ast
import re
import shutil
import subprocess
import sys

import numpy as np

import kalfold as kf
from kalfold._arrays.desktop.tree import flatten
from kalfold.core.state import State
from scripts.runtimes import MissingError, micropython

C_FLAGS = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]

_PYTHON_HOST = """
def flat(value):
    if isinstance(value, dict):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, tuple) or isinstance(value, list):
        return [number for item in value for number in flat(item)]
    if isinstance(value, complex):
        return flat(value.real) + flat(value.imag)
    return [] if value is None else ["%%.17g" %% float(value)]

state = PRIOR
for packet in %s:
    try:
        state, message = kalman(state, packet), None
    except ValueError as error:
        message = str(error)
    print((message, flat(estimate(state) if "estimate" in globals() else state)))
"""

_C_HOST = """
#include <stdio.h>
#include "kalman.h"

int main(void)
{
    static const kalman_packet packets[] = {%(packets)s};
    kalman_state state = kalman_prior();
    for (size_t k = 0; k < sizeof packets / sizeof *packets; k++) {
        const int status = kalman_step(&state, &packets[k]);
        const %(shown)s;
        printf("%%s|", status ? kalman_message(status) : "");
        for (size_t i = 0; i < sizeof now / sizeof(%(real)s); i++)
            printf(" %%.17g", (double)((const %(real)s *)&now)[i]);
        puts("");
    }
    return 0;
}
"""


def c_compiler(name="gcc"):
    found = shutil.which(name)
    if not found:
        raise MissingError(name, "install it")
    return found


def output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def run_c(folder, host, *flags):
    """Compile and run a host program beside `kalman.h`. Neither may draw a warning."""
    gcc, header = c_compiler(), folder / "kalman.h"
    strict = ["-Wdouble-promotion", "-Wconversion"] if "float " in header.read_text() else []
    output(gcc, *C_FLAGS, *strict, "-Wshadow", "-fsyntax-only", "-xc", header)
    output(c_compiler("g++"), "-std=c++11", *C_FLAGS[1:], "-fsyntax-only", "-xc++", header)
    (folder / "host.c").write_text(host)
    output(gcc, *C_FLAGS, *flags, folder / "host.c", "-o", folder / "host", "-lm")
    return output(folder / "host")


def module(*arguments, **options):
    """The globals of an exported Python module."""
    scope = {}
    exec(kf.export(*arguments, **options), scope)
    return scope


def numbers(value):
    """The real numbers in a state or packet; x and P, if it is a Kalman state."""
    if isinstance(value, State):
        value = value.x, value.P
    parts = [np.ravel(leaf) for leaf in flatten(value)[1]]
    return np.concatenate([a.view(a.real.dtype) if a.dtype.kind == "c" else a for a in parts]) * 1.0


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, (tuple, list)):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def fold_exported(runtime, folder, step, packets, prior, precision="double"):
    """The error message or None, and the numbers of the state, after each packet."""
    if runtime == "c":
        path = folder / "kalman.h"
        text = kf.export(step, prior, packets[0], language="c", precision=precision, path=path)
        rows = ", ".join("{" + ", ".join(map(repr, numbers(p).tolist())) + "}" for p in packets)
        has_estimate = "kalman_read" in text
        host = _C_HOST % {
            "packets": rows.replace("nan", "NAN").replace("inf", "INFINITY"),
            "shown": "kalman_estimate now = kalman_read(&state)"
            if has_estimate
            else "kalman_state now = state",
            "real": precision,
        }
        lines = [ln.split("|") for ln in run_c(folder, host, "-Wno-missing-braces").splitlines()]
        results = [(message or None, state.split()) for message, state in lines]
    else:
        text = kf.export(step, prior, packets[0], precision=precision)
        literal = re.sub(r"\(nan\+0j\)", "nan", repr(_plain(packets)))
        (folder / "host.py").write_text(text + _PYTHON_HOST % literal)
        python = [sys.executable, "-IS"] if runtime == "cpython" else micropython()
        results = map(ast.literal_eval, output(*python, folder / "host.py").splitlines())
    messages, states = zip(*results, strict=True)
    return list(messages), np.array(states, float)
