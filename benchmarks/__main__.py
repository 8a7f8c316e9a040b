"""`python -m benchmarks [ROW ...]` prints the speed table; with no rows, the limits too."""

import argparse
import os
import platform
from importlib import metadata
from pathlib import Path

from . import speed
from .rows import ROWS

PACKAGES = "numpy llvmlite filterpy statsmodels fast-kalman opencv-python-headless simdkalman"
PACKAGES += " dynamax kalman-py jax"


def machine():
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    installed = {package.name.lower().replace("_", "-") for package in metadata.distributions()}
    versions = [f"{n} {metadata.version(n)}" for n in PACKAGES.split() if n in installed]
    processor = f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}"
    return f"{processor}; Python {platform.python_version()}, {', '.join(versions)}.\n"


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("rows", nargs="*", type=int, metavar="ROW", help=f"1 to {len(ROWS)}")
chosen = parser.parse_args().rows
if not set(chosen) <= set(ROWS):
    parser.error(f"the rows are 1 to {len(ROWS)}")
print(machine())
speed.report(chosen or ROWS)
if not chosen:
    from . import limits

    print()
    limits.report()
