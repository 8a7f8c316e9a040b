"""A filter whose functions are compiled agrees with one that calls the same functions in Python.

KALFOLD_CROSS_CHECKS sets how many cases are drawn. A case is one function at one point and prior.
"""

import os
from collections import Counter

import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import kalfold as kf
from tests.engine.derivatives.user_functions import drawn_function, in_python
from tests.engine.differential import ENGINES, outcome, pick

CASES = int(os.environ.get("KALFOLD_CROSS_CHECKS", "120"))
POINTS = 20 if CASES < 10_000 else 250  # for each function, since compiling it takes the longest
STARTS = [0.0, 0.0, 0.0, 1.0, -1.0, 0.5]  # rest, the identity, and the pieces' bounds
# In units of σ. Differences take a bend of 1/400 of the slope for a straight line, and P has the
# slope's square.
TOLERANCE = 5e-3
BESIDE = [-1e-5, 1e-5]  # in σ; nearer than this, differences cannot always tell a kink from x
CHART = {"state_add": lambda x, dx: x + dx, "state_residual": lambda a, b: a - b}
ROLES = {
    "f": lambda g: {"f": g},
    "h": lambda g: {"h": g},
    "derivative": lambda g: {"f": kf.integrated(g, 0.1, method=kf.euler)},
    "h with a residual": lambda g: {"h": g, "residual": kf.wrapped(period=1e3)},
    "f in a chart": lambda g: {"f": g, **CHART},
    "h in a chart": lambda g: {"h": g, **CHART},
}


def filter_with(role, g, scale):
    model = {"f": lambda x: x, "h": lambda x: x, "Xi": 0, "Z": scale**2, **ROLES[role](g)}
    return kf.kalman_extended(**model)


def drawn_prior(rng, n, scale):
    """Each entry is at a point that users start from, or anywhere."""
    starts = rng.random(n) < pick(rng, 0, 0.5, 1)
    x = np.where(starts, rng.choice(STARTS, n), rng.normal(0, 1.5, n))
    return x, scale * 10 ** rng.uniform(-0.3, 0.3, n)


def misfits(found, wanted, sigma):
    """Of x and P, in units of σ. One that hardly moves with x is given a tenth of the prior's."""
    unit = np.sqrt(np.maximum(wanted.variance, (sigma / 10) ** 2))
    x, P = abs(found.x - wanted.x) / unit, abs(found.P - wanted.P) / np.outer(unit, unit)
    return x.max(), P.max()


def cases(rng):
    """What came of each point of one function, and how to see it again."""
    n, role, engine = pick(rng, 1, 2, 3), pick(rng, *ROLES), pick(rng, "plain", *ENGINES * 2)
    text, g = drawn_function(rng, n)
    scale = 10 ** rng.uniform(-3, -0.3)  # of the prior and the readings alike, so that both count
    compiled, called = filter_with(role, g, scale), filter_with(role, in_python(g), scale)

    def stepped(step, engine, x, sigma):
        z = g(x) + sigma if role.startswith("h") else x * np.nan
        return kf.fold(step, z[None], (x, np.diag(sigma**2)), engine=engine)

    def verdict(x, sigma):
        wanted = stepped(called, "python", x, sigma)
        off = np.max(misfits(stepped(compiled, engine, x, sigma), wanted, sigma))
        if off <= TOLERANCE:
            return "the same"
        if off <= TOLERANCE * 2.2:  # a guard puts up to so many bends into a parabola's slope
            return "nearly the same"
        # On a kink, any slope between those of its two sides is right.
        beside = [stepped(called, "python", x + move, sigma) for move in np.outer(BESIDE, sigma)]
        return "on a kink" if off <= misfits(*beside, sigma)[1] else f"off by {off}"

    for _ in range(POINTS):
        x, sigma = drawn_prior(rng, n, scale)
        yield outcome(verdict, x, sigma), (text, role, engine, x.tolist(), sigma.tolist())


def test_compiled_against_called():
    counts = Counter()

    @settings(max_examples=CASES // POINTS, phases=[Phase.generate])
    @given(st.integers(0, 2**32))
    def check(seed):
        for verdict, case in cases(np.random.default_rng(seed)):
            assert verdict in ("the same", "nearly the same", "on a kink"), case
            counts[verdict] += 1

    check()
    print(counts)  # shown by `pytest -s`
    assert counts["the same"] >= counts.total() * 0.99


def test_the_other_side_is_called_in_python():
    step = filter_with("h", in_python(np.sin), 1)
    assert "user_functions.py" in kf.scan(step, np.ones((3, 1)), ([0.0], 1)).reason
