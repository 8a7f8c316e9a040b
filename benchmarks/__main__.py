"""Print the figures of docs/speed.md. `sweep` runs only when named, and also draws its plot."""

import argparse
import os
import platform
from importlib import metadata
from pathlib import Path

# Before numpy is loaded. New processes inherit them.
os.environ |= dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")

os.environ["KALFOLD_CACHE"] = "off"  # so that compiling counts in full

from . import first, halves, limits, particles, rows, speed, sweep

PACKAGES = "numpy llvmlite filterpy statsmodels fast-kalman opencv-python-headless simdkalman"
PACKAGES += " dynamax kalman-py jax numba"


def machine():
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    installed = {package.name.lower().replace("_", "-") for package in metadata.distributions()}
    versions = [f"{n} {metadata.version(n)}" for n in PACKAGES.split() if n in installed]
    processor = f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}"
    return f"{processor}; Python {platform.python_version()}, {', '.join(versions)}."


TABLES = {
    "first": first,
    "halves": halves,
    "limits": limits,
    "particles": particles,
    "sweep": sweep,
}
PARTS = [*rows.PARTS, *speed.PROGRAMS, *TABLES]
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
chosen = parser.parse_args().parts or [part for part in PARTS if part != "sweep"]
if not set(chosen) <= set(PARTS):
    parser.error("the parts are " + ", ".join(PARTS))
print(machine())
failed = []
for part in chosen:
    print(f"\n## {part}")
    if part in TABLES:
        TABLES[part].report()
    elif part in rows.PARTS:
        speed.report_steps(part)
    else:
        failed += speed.report_programs(part)
if failed:
    raise SystemExit(f"these workloads failed: {'; '.join(failed)}")
