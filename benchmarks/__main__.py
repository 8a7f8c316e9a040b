"""Print the tables of docs/speed.md, or only the named parts. `sweep` also draws its plot."""

import argparse
import os
import platform
from importlib import metadata
from pathlib import Path

# Before numpy is loaded. New processes inherit them.
os.environ |= dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")

from . import halves, limits, speed, sweep

PACKAGES = "numpy llvmlite filterpy statsmodels fast-kalman opencv-python-headless simdkalman"
PACKAGES += " dynamax kalman-py jax"


def machine():
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    installed = {package.name.lower().replace("_", "-") for package in metadata.distributions()}
    versions = [f"{n} {metadata.version(n)}" for n in PACKAGES.split() if n in installed]
    processor = f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}"
    return f"{processor}; Python {platform.python_version()}, {', '.join(versions)}."


USUAL = [*map(str, range(1, 23)), "halves", "limits"]
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help="a row from 1 to 22, or a table")
chosen = parser.parse_args().parts or USUAL
if not set(chosen) <= {*USUAL, "sweep"}:
    parser.error("the parts are the rows 1 to 22, halves, sweep and limits")
print(machine())
failed = speed.report([int(part) for part in chosen if part.isdigit()])
if "halves" in chosen:
    halves.report()
if "sweep" in chosen:
    sweep.report()
if "limits" in chosen:
    limits.report()
if failed:
    raise SystemExit(f"these rows failed: {', '.join(failed)}")
