"""The smoother where Phi shrinks a direction that Xi does not refill, so going back magnifies."""

from functools import cache

import numpy as np
import pytest

import kalfold as kf
from tests.oracles import assert_same, problem, textbook

TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])
FADING = TURN @ np.diag([1, 0.3]) @ TURN.T
CASES = {
    "ARMA(1, 1)": {"Phi": [[0.7, 1], [0, 0]], "Xi_root": [[1], [0.3]], "A": [[1, 0]], "Z_root": 0},
    "a damped trend": {"Phi": [[1, 1], [0, 0.3]], "Xi_root": 0, "A": [[1, 0]]},
    "a transient": {"Phi": FADING, "Xi_root": 0},
    "a transient beside a random walk": {"Phi": FADING, "Xi_root": TURN[:, :1]},
}


@cache
def solved(name):
    p = problem(0, n=2, b=1, steps=45, **CASES[name]).astype(float)
    return p, textbook(p)[1]


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
@pytest.mark.parametrize("name", CASES)
def test_half_of_the_digits_survive(name, form, engine):
    p, smoothed = solved(name)
    assert_same(kf.smooth(*p.linear(form), engine=engine), smoothed, 1e-6)


def test_the_information_form_stops_when_a_component_is_known_to_its_last_digit(engine):
    p, _ = solved("a damped trend")
    with pytest.raises(kf.KalmanError, match=r'last digit.*form="sqrt"') as caught:
        kf.scan(*p.linear("information"), engine=engine)
    so_far, rooted = caught.value.track, kf.scan(*p.linear("sqrt"), engine="plain")
    assert (abs(so_far.x - rooted.x[: len(so_far)]) < 0.5 * so_far.sigma).all()
