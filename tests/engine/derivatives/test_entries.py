"""A function that only indexes x is traced once for all sizes; any other, for each."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kalfold._engine import bare_line, record
from kalfold.core.nonlinear.rough import near_switches


def slope(function, x):
    y = np.ravel(function(x.copy()))
    if line := bare_line(function, x, x * 0 + 1e-3, y, near_switches):
        np.testing.assert_allclose(line[0], y, 1e-14)
    return line and line[1]


def by_differences(function, x):
    rises = [
        np.ravel(function(x + step)) - np.ravel(function(x - step))
        for step in np.eye(len(x)) * 1e-6
    ]
    return np.transpose(rises) / 2e-6


def shifted(x):
    part = x[:2]
    part += x[3]
    return x[0] * x[1]


FUNCTIONS = {
    "numbers": (True, lambda j: lambda x: [math.hypot(x[j] - x[0], x[j + 1] - x[1]), x[j] ** 2]),
    "slices": (True, lambda j: lambda x: np.linalg.norm(x[j : j + 2] - x[:2])),
    "a branch": (True, lambda j: lambda x: x[j] ** 2 if x[0] > x[1] else x[j + 1] ** 3),
    "from the end": (True, lambda j: lambda x: x[-j] * x[0]),
    "one entry by two ways": (False, lambda j: lambda x: x[j] * x[2] * x[-1]),
    "past the end": (False, lambda j: lambda x: np.sum(x[3:9] ** 2)),
    "an open slice": (False, lambda j: lambda x: np.sum(x[3:] ** 2)),
    "the length": (False, lambda j: lambda x: x[0] * len(x)),
    "the shape": (False, lambda j: lambda x: x[0] * x.shape[0]),
    "a loop": (False, lambda j: lambda x: sum(entry * entry for entry in x)),
    "a comparison": (False, lambda j: lambda x: x[0] * (1 + np.sum(x != 0))),
    "its type": (False, lambda j: lambda x: x[0] * (1 + isinstance(x, np.ndarray))),
    "a write to a view": (False, lambda j: shifted),
}


@pytest.mark.parametrize(("only_indexes", "build"), FUNCTIONS.values(), ids=FUNCTIONS)
def test_the_slope_at_each_size(only_indexes, build, monkeypatch, fresh_engine):
    traces, attempt, rng = [], record._attempt, np.random.default_rng(0)
    monkeypatch.setattr(record, "_attempt", lambda *given: traces.append(1) or attempt(*given))
    for n in *range(6, 12), *[600] * only_indexes:
        for j in 2, n - 3, n - 2:
            x, function = rng.normal(size=n), build(j)
            assert_allclose(slope(function, x), by_differences(function, x), atol=1e-7)
    assert len(traces) <= 5 or not only_indexes


def test_a_function_with_an_effect_has_none_and_is_not_called():
    seen, x = [], np.ones(6)
    assert bare_line(lambda x: seen.append(1) or x[0], x, x, x[:1], near_switches) is None
    assert not seen
