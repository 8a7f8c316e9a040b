"""Bad input gets one clear error on every engine, and nothing is lost."""

from datetime import date

import numpy as np
import pint
import pytest
from numpy.testing import assert_allclose

import kalfold as kf
from tests.drivers.ways import level

NAN, INF, I2 = np.nan, np.inf, np.eye(2)
GOOD = {"Z": I2, "Xi": I2 * 0, "Phi": I2, "Gamma": I2, "u": np.zeros(2), "A": I2}
GOOD["z"] = np.array([2.0, 4.0])
# The field to spoil, its value, and what the error says.
PACKETS = [
    ("A", np.ones((2, 3)), r"A has shape \(2, 3\), but z has 2 entries .* must be \(2, 2\)"),
    ("z", np.ones(3), "A has shape .* z has 3 entries"),
    ("z", 1.0, "A has shape .* z has 1 entry"),
    ("z", I2, r"z has shape \(2, 2\)"),
    ("z", [[1], [1, 2]], "z must have rows of one length"),
    ("Z", np.ones(3), "Z is for 3 entries, but z has 2"),
    ("Xi", np.ones((2, 3)), r"Xi has shape \(2, 3\)"),
    ("Phi", 1.0, r"Phi must be \(2, 2\)"),
    ("u", np.ones(3), "Gamma has shape .* u has 3 entries"),
    ("Gamma", None, "u is given but Gamma is None"),
    ("z", np.array([1, INF]), "z holds infinity"),
    *[(name, GOOD[name] + bad, f"{name} must be finite")
      for name in ("Z", "Xi", "Phi", "Gamma", "u", "A") for bad in (NAN, -INF)],
    ("z", ["1", "2"], "z must hold numbers"),
    ("z", [date(2020, 1, 1), 2], "z must hold numbers"),
    ("z", np.array([1, 2], "m8[s]"), "z must hold numbers"),
    ("z", [10**400, 1], "z holds a number too large"),
    ("z", pint.Quantity([1.0, 2.0], "m"), "z carries a unit"),
    ("Z", -I2, "Z must be positive semi-definite"),
    ("Xi", np.array([[1.0, 2], [2, 1]]), "Xi must be positive semi-definite"),
    ("Z", np.array([[1, 0.5], [0, 1]]), "Z must be symmetric"),
]  # fmt: skip


@pytest.mark.parametrize(("name", "value", "message"), PACKETS, ids=[row[2] for row in PACKETS])
def test_a_bad_packet(name, value, message, engine):
    good, bad = tuple(GOOD.values()), tuple((GOOD | {name: value}).values())
    with pytest.raises(kf.KalmanError, match=f"^packet 1: .*{message}") as caught:
        kf.fold(kf.kalman_dynamic(), [good, bad, good], (np.zeros(2), I2), engine=engine)
    assert caught.value.index == 1
    assert_allclose(caught.value.state.x, [1, 2])


@pytest.mark.parametrize(
    ("step", "layout"),
    [
        (kf.kalman_static(1), r"\(A, z\)"),
        (kf.kalman_static(), r"\(Z, A, z\)"),
        (kf.kalman_dynamic(1), r"\(Xi, Phi, Gamma, u, A, z\)"),
        (kf.kalman_dynamic(), r"\(Z, Xi, Phi, Gamma, u, A, z\)"),
        (level(Gamma=1), r"\(u, z\)"),
        (kf.varying(lambda u: level()), r"\(u, packet\)"),
    ],
)
@pytest.mark.parametrize(("packet", "came"), [((1, 1, 1, 1), "has 4 fields"), (2.0, "is 2.0")])
def test_the_wrong_number_of_fields_shows_the_layout(step, layout, packet, came, engine):
    with pytest.raises(kf.KalmanError, match=f"must be {layout}, but {came}"):
        kf.fold(step, [packet], (0, 1), engine=engine)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (0, r"the prior must be \(x, P\)"),
        (([0, NAN], 1), "x must be finite"),
        (([0, 0], INF), r"P must be finite.*diffuse\(n\)"),
        (([0, 0], np.eye(3)), "P is for 3 entries, but x has 2"),
        (([0, 0], [[1, 2], [2, 1]]), "P must be positive semi-definite"),
        (([0, 0], [[1e-20, 1], [1, 1e10]]), "P must be positive semi-definite"),
        (([0, 0], [[1, 0.5j], [0.5j, 1]]), "P must be symmetric"),
        (([0, 0, 0], 1), "x has 3 entries"),
        (kf.Estimate(np.zeros(2), -I2), "P must be positive semi-definite"),
        (kf.Factored(np.zeros(2), np.ones((2, 2))), "root must be upper triangular"),
        (kf.Factored(np.zeros(2), np.eye(3)), r"root must be \(2, 2\)"),
        (kf.Information(-I2, np.zeros(2)), "R must be upper triangular"),
        (kf.Information(I2, np.array([0, NAN])), "d must be finite"),
        (kf.Diffuse(np.zeros(2), I2, I2 * NAN), "unknown must be finite"),
        (kf.Diffuse(np.zeros(2), I2, I2, "qr"), "known forms"),
    ],
)
def test_a_bad_prior(prior, message, engine):
    with pytest.raises(kf.KalmanError, match=message):
        kf.fold(level(n=2), np.ones((1, 2)), prior, engine=engine)
    with pytest.raises(kf.KalmanError, match=message):
        level(n=2)(prior, np.ones(2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"form": "qr"}, '"joseph", "canonical", "simple", "sqrt" and "information"'),
        ({"Phi": np.ones(2)}, "Phi has shape .* must be a matrix"),
        ({"A": [1, 2, 3]}, r"A must be \(1, 2\)"),
        ({"Gamma": [1, 2, 3]}, r"Gamma must be \(2, 1\)"),
        ({"Xi": [1, 2, 3]}, "Xi is for 3 entries"),
        ({"Z": None}, "Z must be finite"),
        ({"Z": 1j}, "Z must be symmetric"),
        ({"Z": "1"}, "Z must hold numbers"),
        ({"n": 3, "Xi": np.eye(3) * 1.9 - 0.9}, "Xi .* negative eigenvalue"),
    ],
)
def test_a_bad_model_is_refused_at_once(changes, message):
    with pytest.raises(kf.KalmanError, match=message):
        level(**{"n": 2, **changes})


def test_the_errors_are_value_errors():
    assert issubclass(kf.BreakdownError, kf.KalmanError)
    assert issubclass(kf.KalmanError, ValueError)
