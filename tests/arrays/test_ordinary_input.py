"""Untidy input gives the result of the clean form, by every path."""

from decimal import Decimal
from fractions import Fraction
from itertools import repeat

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalfold as kf
from tests.drivers.ways import PATHS, level

NAN, I2, HALF = np.nan, np.eye(2), np.eye(2) / 2
PAIRED = {"n": 2, "Z": [[1, 0.5], [0.5, 1]]}


def read_only(values):
    array = np.array(values, float)
    array.flags.writeable = False
    return array


CONTAINERS = {
    "list": lambda v: v,
    "tuple": lambda v: tuple(map(tuple, v)) if np.ndim(v) > 1 else tuple(v),
    "integers": np.array,
    "bools": lambda v: np.array(v, bool),
    "unsigned": lambda v: np.array(v, np.uint8),
    "half precision": lambda v: np.array(v, np.float16),
    "big-endian": lambda v: np.array(v, ">f8"),
    "read-only": read_only,
    "strided": lambda v: np.repeat(np.array(v, float)[::-1], 2, axis=-1)[::-1][..., ::2],
    "Fortran": lambda v: np.asfortranarray(v, float),
    "objects": lambda v: np.array(v, object) * Fraction(1),
    "pandas": lambda v: pd.DataFrame(v) if np.ndim(v) > 1 else pd.Series(v),
}


@pytest.mark.parametrize("run", PATHS)
@pytest.mark.parametrize("name", CONTAINERS)
def test_any_container(name, run):
    held = CONTAINERS[name]
    packet, prior = (held([[1, 1], [0, 1]]), held([1, 0])), (held([0, 0]), held([[1, 0], [0, 1]]))
    x, P = run(kf.kalman_static(held([1, 1])), [packet], prior)
    assert x.dtype == P.dtype == float
    assert_allclose(x, [0.4, 0.2])
    assert_allclose(P, [[0.6, -0.2], [-0.2, 0.4]])


# Changes to the model, the packets, the prior, and the x and P that they end in.
ROWS = {
    "a column x": ({"n": 2}, [[2, 4]], ([[0], [0]], I2), [[1], [2]], HALF),
    "a column z": ({"n": 2}, [[[2], [4]]], ([0, 0], I2), [1, 2], HALF),
    "scalars": ({}, [2], (0, 1), 1, 0.5),
    "other numbers": ({}, [Decimal(2), Fraction(4)], (0, 1), 2, 1 / 3),
    "a scalar Z": ({"n": 2, "Z": 2}, [[3, 6]], ([0, 0], 1), [1, 2], I2 * 2 / 3),
    "a vector Z": ({"n": 2, "Z": [1, 2]}, [[2, 6]], ([0, 0], 1), [1, 2], np.diag([1 / 2, 2 / 3])),
    "a vector P": ({"n": 2}, [[2, 4]], ([0, 0], [1, 3]), [1, 3], np.diag([0.5, 0.75])),
    "a scalar Xi": ({"n": 2, "Xi": 2}, [[4, 8]], ([0, 0], 1), [3, 6], I2 * 0.75),
    "a gap still predicts": ({"Phi": 2, "Xi": 1}, [NAN], (1, 1), 2, 5),
    "a partial gap": (PAIRED, [[2, NAN]], ([0, 0], 1), [1, 0], np.diag([0.5, 1])),
    "a first entry's gap": (PAIRED, [[None, 2]], ([0, 0], 1), [0, 1], np.diag([1, 0.5])),
    "a whole row's gap": ({"n": 2}, [None, [2, 4], NAN], ([0, 0], 1), [1, 2], HALF),
    "complex A": ({"A": 1j, "Z": 2}, [3j], (0, 1), 1, 2 / 3),
    "complex later on": ({}, [2, 4j], (0, 1), (2 + 4j) / 3, 1 / 3),
    "tiny units": ({"Z": 1e-100}, [2e-50], (0, 1e-100), 1e-50, 5e-101),
    "huge units": ({"Z": 1e100}, [2e50], (0, 1e100), 1e50, 5e99),
    "control input": ({"Gamma": 1}, [(1, 1), (1, 5)], (0, 1), 3, 1 / 3),
    "round-off in P": ({"n": 2}, [[2, 4]], ([0, 0], [[1, 1e-17], [0, 1]]), [1, 2], HALF),
}  # fmt: skip


def check(run, step, packets, prior, x, P):
    state = run(step, packets, prior)
    for found, expected in zip(state, (x, P)):
        assert np.shape(found) == np.shape(expected)
        assert_allclose(found, expected, rtol=1e-12, atol=1e-15 * np.max(np.abs(expected)))
    assert_array_equal(state.P, np.conj(state.P).T)


@pytest.mark.parametrize("run", PATHS[1:])
@pytest.mark.parametrize("name", ROWS)
def test_each_kind_in_every_form(name, run, form):
    model, *rest = ROWS[name]
    check(run, level(form, **model), *rest)


@pytest.mark.parametrize("run", PATHS)
@pytest.mark.parametrize("form", ["joseph", "sqrt", "information"])
def test_a_huge_prior(form, run):
    check(run, level(form), [1], (0, 1e20), 1, 1)
    check(run, level(form), [1, 3], (0, 1e20), 2, 0.5)


@pytest.mark.parametrize("run", PATHS)
@pytest.mark.parametrize("form", ["joseph", "canonical", "simple", "sqrt"])
def test_what_is_known_exactly(form, run):
    check(run, level(form, Z=0), [3, 3], (0, 1), 3, 0)
    check(run, level(form, 2), [[2, 2]], ([0, 0], [1, 0]), [1, 0], np.diag([0.5, 0]))


GAPS = {
    "NaN": np.array([2, NAN, 4]),
    "None": [2, None, 4],
    "objects": np.array([2, None, 4]),
    "masked": np.ma.array([2, 99, 4], mask=[0, 1, 0]),
    "masked items": [2, np.ma.masked, 4],
    "masked rows": list(np.ma.array([[2], [99], [4]], mask=[0, 1, 0])),
    "pd.NA": [2, pd.NA, 4],
    "a nullable series": pd.Series([2, None, 4], dtype="Int64"),
    "a nullable frame": pd.DataFrame({7: [2, None, 4]}, dtype="Float64"),
}


@pytest.mark.parametrize("name", GAPS)
def test_any_gap(name, engine):
    zs, expected = GAPS[name], [1, 1, 2]
    assert_allclose(kf.scan(level(), zs, (0, 1), engine=engine).x[:, 0], expected)
    packets = kf.columns(repeat(1), zs)
    assert_allclose(kf.scan(kf.kalman_static(1), packets, (0, 1), engine=engine).x[:, 0], expected)
    assert_allclose([x for x, _ in kf.estimates(level(), zs, (0, 1))], expected)


@pytest.mark.parametrize("run", PATHS[1:])
def test_a_gap_may_have_NaN_in_its_row_of_A_and_Z(form, run):
    packet = np.array([[1, NAN], [NAN, NAN]]), np.array([[1, 0], [NAN, NAN]]), np.array([2, NAN])
    check(run, kf.kalman_static(form=form), [packet], ([0, 0], 1), [1, 0], np.diag([0.5, 1]))


@pytest.mark.parametrize("run", PATHS)
@pytest.mark.parametrize(
    ("prior", "Z", "z", "result"),
    [("f", int, float, "f"), ("f", "f", "f", "f"), ("f", "f", complex, "F"), ("f", "f", "d", "d"),
     ("f", "d", "f", "d"), ("d", "f", "f", "d"), (float, "f", "f", "d")],
)  # fmt: skip
def test_single_precision_needs_a_single_prior_and_nothing_double(prior, Z, z, result, run):
    def typed(kind, value):
        return np.dtype(kind).type(value) if isinstance(kind, str) else kind(value)

    x, P = run(level(Z=typed(Z, 1)), [typed(z, 2)] * 2, (typed(prior, 0), typed(prior, 1)))
    assert x.dtype == P.dtype == result
    assert_allclose((x, P), (4 / 3, 1 / 3), rtol=1e-6)
