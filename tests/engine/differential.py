"""What the differential tests share: their seeds, awkward arrays, and a way to compare outcomes.

KALFOLD_SEEDS=5000 runs that many seeds of each test, and KALFOLD_SEEDS=1000:5000 a range of them.
"""

import os
import warnings
from importlib.util import find_spec

import numpy as np
import pytest

ENGINES = ["python", *["native"] * bool(find_spec("llvmlite"))]
BEST = ENGINES[-1]


def seeds(count, quick):
    """The first few are `quick`, and the rest are left to the sweeps."""
    if chosen := os.environ.get("KALFOLD_SEEDS"):
        return range(*map(int, chosen.split(":")))
    return [pytest.param(k, marks=[pytest.mark.sweep] * (k >= quick)) for k in range(count)]


def pick(rng, *options):
    return options[rng.integers(len(options))]


def relaid(rng, array):
    """The same values, laid out in memory in one of the ways that numpy allows."""
    array, layout = np.array(array), pick(rng, "C", "C", "F", "reversed", "spaced", "odd", "frozen")
    if layout == "F" and array.ndim:
        return np.asfortranarray(array)
    if layout == "reversed" and array.ndim:
        return np.flip(np.flip(array).copy())
    if layout == "spaced":
        return np.stack([array, np.zeros_like(array)], axis=-1)[..., 0]
    if layout == "odd":  # not aligned
        raw = bytearray(b"\0" + array.tobytes())
        return np.frombuffer(raw, array.dtype, offset=1).reshape(array.shape)
    array.flags.writeable = layout != "frozen"
    return array


def outcome(function, *arguments, **options):
    """The result, or the exception."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return function(*arguments, **options)
        except Exception as error:
            return error


def assert_same(found, expected, tolerance, types=True):
    """The same error; or the same structure and types, with numbers within the tolerance."""
    if isinstance(expected, Exception) or isinstance(found, Exception):
        assert type(found) is type(expected), (found, expected)
        assert found.args == expected.args
    elif isinstance(expected, (tuple, list)):
        assert len(found) == len(expected)
        for pair in zip(found, expected):
            assert_same(*pair, tolerance, types)
    else:
        if types == "branched" and type(found) is np.float64 and type(expected) in (int, float):
            expected = np.float64(expected)  # another arm gives a float64
        if types == "branched" and type(found) is float and type(expected) is int:
            expected = float(expected)
        if types:  # numpy's scalars and its arrays of no dimensions count as one
            # A float64 is a float, so `1j * float64` is Python's complex, but compiles to numpy's.
            same_family = hasattr(found, "dtype") == hasattr(expected, "dtype")
            assert same_family or type(expected) is complex, (found, expected)
            assert np.asarray(found).dtype == np.asarray(expected).dtype, (found, expected)
        found, expected = np.asarray(found) + 0, np.asarray(expected) + 0
        assert found.shape == expected.shape, (found, expected)
        if expected.dtype.kind == "c":  # which part of a complex infinity is NaN is not defined
            found, expected = (np.where(np.isfinite(a), a, np.nan) for a in (found, expected))
        scale = float(abs(expected[np.isfinite(expected)]).max(initial=1))
        slack = tolerance if expected.dtype.kind in "fc" else 0
        np.testing.assert_allclose(found, expected, rtol=0, atol=slack * scale)
