"""A step fits the 8 KiB of C stack that a Pico's first core has, even on the 64-bit build."""

import pytest

from scripts.runtimes import run_native

# The interpreter refuses a call at a fixed depth, so what a step needs is how far short of that
# depth it must start.
SCRIPT = """
import micropython
import kalfold as kf

def below(depth, run):
    if depth:
        return below(depth - 1, run)
    run()
    return micropython.stack_use()

def deepest(run):
    fits, fails = 0, 2000
    while fails - fits > 1:
        depth = (fits + fails) // 2
        try:
            below(depth, run)
            fits = depth
        except RuntimeError:
            fails = depth
    return below(fits, run)

same = lambda x: [x[0], x[1]]
angles = dict(residual=kf.wrapped(), state_residual=kf.wrapped())
step = kf.kalman_unscented(f=same, h=same, Xi=0.1, Z=1, form=%r, **angles)
run = lambda: step(step(([1, 0], 1), [1, 2]), [1, 2])
run()
print(deepest(lambda: None) - deepest(run))
"""


@pytest.mark.costly
@pytest.mark.parametrize("form", ["joseph", "sqrt", "information"])
def test_an_unscented_step(source, form):
    assert 2048 < int(run_native(source, "-c", SCRIPT % form)) < 8192
