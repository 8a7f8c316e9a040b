import pytest
from scipy.stats import chi2

from kalfold.core.chi_square import quantile


@pytest.mark.parametrize("freedom", [1, 2, 3, 4, 5, 10, 33, 200, 1001, 65536])
def test_quantile_agrees_with_scipy(freedom):
    for p in (1e-30, 1e-6, 0.05, 0.5, 0.51, 0.7, 0.95, 0.99, 0.999, 1 - 1e-9, 1 - 2**-53):
        expected = chi2.ppf(p, freedom) if p < 0.5 else chi2.isf(1 - p, freedom)
        assert quantile(p, freedom) == pytest.approx(expected, rel=1e-10, abs=0)


def test_a_quantile_too_small_for_floating_point_is_zero():
    assert quantile(1e-300, 1) == 0
