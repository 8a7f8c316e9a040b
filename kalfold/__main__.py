"""`python -m kalfold`: filter the Nile's flows, and say which engine did it.

`python -m kalfold --float32 SCRIPT`: run a script as a single-precision board would.
"""

import argparse

from ._drivers.scanning import scan
from ._engine import why_unavailable
from ._filters.linear.fixed import kalman_linear
from ._filters.priors.diffuse import diffuse
from ._tools.nile import FLOWS, YEARS
from ._tools.rehearsal import rehearse


def main() -> None:
    # Durbin and Koopman's maximum-likelihood variances for this series.
    level = kalman_linear(Phi=1, Xi=1469.1, A=1, Z=15099)
    # So short a run would not wait for machine code, but this one is to show that there is some.
    reason = why_unavailable()
    track = scan(level, FLOWS, diffuse(1), engine="python" if reason else "native")

    print("The Nile at Aswan, in 1e8 m^3 a year (Cobb 1978, public domain), as a local level\n")
    print(f"{'year':>6}{'flow':>8}{'level':>10}{'sigma':>9}")
    for t in (0, *range(9, len(FLOWS), 10)):
        print(f"{YEARS[t]:>6}{FLOWS[t]:>8}{track.x[t, 0]:>10.2f}{track.sigma[t, 0]:>9.2f}")
    print(f"\nlog-likelihood: {track.log_likelihood:.4f}")
    print(f"engine: {track.engine}" + (f" ({reason})" if reason else ""))


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m kalfold", description="Filter the Nile's flows.")
    parser.add_argument(
        "--float32",
        nargs=argparse.REMAINDER,
        help="instead, run the script that follows as a single-precision board would",
    )
    command = parser.parse_args().float32
    if command == []:
        parser.error("--float32 needs a script")
    rehearse(command[0], command[1:]) if command else main()
