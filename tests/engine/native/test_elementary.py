"""The functions that take a whole vector at a time, against numpy's and the standard library's."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kalfold._engine import Across, uniform
from kalfold._engine.python import draws
from tests.support import NATIVE

pytestmark = NATIVE
random = np.random.default_rng(0)
ODD = [0, 1, np.inf, np.nan, 5e-324, 1e-310, 709.7, 709.8, 745, 746, 2**20, 1e300, math.pi]
NUMBERS = np.concatenate(
    [ODD, 10 ** random.uniform(-3, 7, 9000), np.exp(random.normal(0, 150, 999))]
)


def called(model, *numbers):
    return model[0](*numbers)


def natively(function, x):
    across = Across(called, (function,), [x], [], out := np.empty(len(x)), ("native",))
    assert across.engine == "native"
    across.run()
    return out


@pytest.mark.parametrize("name", ["exp", "log", "sin", "cos"])
def test_each_is_within_a_few_units_in_the_last_place(name):
    x, function = np.concatenate([NUMBERS, -NUMBERS]), getattr(np, name)
    with np.errstate(all="ignore"):
        assert_allclose(natively(lambda a: function(a), x), function(x), 2.0**-50, 1e-323)


def test_the_logarithm_of_gamma():
    x = 10 ** random.uniform(-8, 8, 500)
    assert_allclose(natively(lambda a: math.lgamma(a), x), list(map(math.lgamma, x)), 1e-14, 2e-14)


def test_the_generator_is_splitmix():
    """From the state 0, its first words are these. The key 0 picks that state."""
    words = np.array([0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F], float)
    assert_allclose(uniform(0, np.arange(1.0, 4)), words / 2.0**64, atol=2.0**-52, rtol=0)


def drawn(_, counter, key):
    return uniform(key, counter)


def test_and_gives_the_same_bits_everywhere():
    counters, key = random.integers(2**52, size=40).astype(float), np.array(2.0**52 - 3)
    across = Across(drawn, None, [counters], [key], out := np.empty(40), ("native",))
    across.run()
    assert across.engine == "native"
    assert_array_equal(out, draws.uniform(key, counters))
    assert out.tolist() == [draws.uniform(key, counter) for counter in counters.tolist()]
