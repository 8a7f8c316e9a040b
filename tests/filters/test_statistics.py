import pickle
from fractions import Fraction
from functools import reduce
from itertools import accumulate
from statistics import variance as exact_variance

import numpy as np
import pandas as pd
import pytest

import kalfold as kf

EVERY = {
    "count": (kf.running_count, 0),
    "mean": (kf.running_mean, (0, 0)),
    "variance": (kf.running_variance, (0, 0, 0)),
    "covariance": (kf.running_covariance, (0, 0, 0)),
    "window": (kf.sliding_window(3), (0, 0, 0, 0)),
}
every = pytest.mark.parametrize(("step", "prior"), EVERY.values(), ids=EVERY)


def readings(shape, dtype=float, gaps=0.0):
    rng = np.random.default_rng(2)
    z = rng.normal(3, 2, shape) + (
        1j * rng.normal(size=shape) if np.dtype(dtype).kind == "c" else 0
    )
    return np.where(rng.random(shape) < gaps, np.nan, z).astype(dtype)


@pytest.mark.parametrize("step", [kf.running_variance, kf.running_covariance])
def test_beckman(step, engine):
    expected = [(1, 55, 0), (2, 72, 578), (3, 96, 2017)]
    assert list(accumulate([55, 89, 144], step, initial=(0, 0, 0)))[1:] == expected
    assert list(zip(*kf.scan(step, [55, 89, 144], (0, 0, 0), engine=engine).states)) == expected


@every
@pytest.mark.parametrize("shape", [(9,), (9, 2)])
def test_compiles(step, prior, shape, engine):
    assert kf.scan(step, readings(shape, gaps=0.2), prior, engine=engine).engine == engine


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128", "complex64"])
@pytest.mark.parametrize("shape", [(40,), (40, 3), (40, 2, 1)])
def test_each_entry_leaves_out_its_own_gaps(dtype, shape, engine):
    z, close = readings(shape, dtype, gaps=0.2), 40 * np.finfo(dtype).eps
    count, mean, variance = kf.fold(kf.running_variance, z, (0, 0, 0), engine=engine)
    assert (mean.dtype, variance.dtype, count.dtype.kind) == (dtype, z.real.dtype, "i")
    assert count.shape == mean.shape == variance.shape == shape[1:]
    np.testing.assert_array_equal(count, (~np.isnan(z)).sum(0))
    np.testing.assert_allclose(mean, np.nanmean(z, 0), rtol=close)
    np.testing.assert_allclose(variance, np.nanvar(z, 0, ddof=1), rtol=close)
    np.testing.assert_array_equal(reduce(kf.running_count, z, 0), count)
    np.testing.assert_allclose(reduce(kf.running_mean, z, (0, 0))[1], mean, rtol=close)


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
def test_covariance_leaves_out_rows_with_a_gap(dtype, engine):
    z, close = readings((40, 3), dtype, gaps=0.1), 100 * np.finfo(dtype).eps
    whole = z[~np.isnan(z).any(1)]
    count, mean, covariance = kf.fold(kf.running_covariance, z, (0, 0, 0), engine=engine)
    assert (count, covariance.dtype) == (len(whole), dtype)
    np.testing.assert_allclose(mean, whole.mean(0), atol=close)
    np.testing.assert_allclose(covariance, np.cov(whole.T), atol=close)
    np.testing.assert_array_equal(covariance, covariance.conj().T)


@every
@pytest.mark.parametrize("gap", [None, np.nan, np.ma.masked, pd.NA], ids=repr)
def test_a_lone_gap_stands_for_a_row(step, prior, gap, engine):
    spelt = reduce(step, [[np.nan] * 2, [1, 2], [np.nan] * 2, [3, 8]], prior)
    np.testing.assert_equal(kf.fold(step, [gap, [1, 2], gap, [3, 8]], prior, engine=engine), spelt)


@pytest.mark.parametrize("size", [1, 7, 25])
def test_window_agrees_with_pandas(size, engine):
    z = readings((20, 2), gaps=0.3)
    count, mean, variance, _ = kf.scan(kf.sliding_window(size), z, (0,) * 4, engine=engine).states
    rolling = pd.DataFrame(z).rolling(size, min_periods=0)
    np.testing.assert_array_equal(count, rolling.count())
    np.testing.assert_allclose(mean, rolling.mean().fillna(0), atol=1e-12)
    np.testing.assert_allclose(variance, rolling.var().fillna(0), atol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_window_keeps_the_type(dtype, engine):
    z = readings(9, dtype)
    _, mean, variance, window = kf.fold(kf.sliding_window(4), z, (0,) * 4, engine=engine)
    assert (mean.dtype, variance.dtype) == (dtype, z.real.dtype)
    np.testing.assert_array_equal(window, z[-4:])
    np.testing.assert_allclose([mean, variance], [z[-4:].mean(), z[-4:].var(ddof=1)], rtol=1e-6)


def test_a_large_mean_and_a_spike_cost_the_window_nothing(engine):
    z = 1e12 + readings(200)
    z[100] = 1e100
    variance = kf.fold(kf.sliding_window(10), z, (0,) * 4, engine=engine)[2]
    assert variance == pytest.approx(exact_variance(map(Fraction, z[-10:])), rel=1e-14)


def test_running_variance_at_a_large_mean(engine):
    z = 1e9 + readings(200)
    variance = kf.fold(kf.running_variance, z, (0, 0, 0), engine=engine)[2]
    assert variance == pytest.approx(exact_variance(map(Fraction, z)), rel=1e-6)
    assert kf.fold(kf.running_variance, [1e200] * 3, (0, 0, 0), engine=engine) == (3, 1e200, 0)


@pytest.mark.parametrize("name", ["mean", "variance", "covariance"])
@pytest.mark.parametrize("sigma", [0.5, 5])
def test_a_single_precision_mean_is_refused_before_it_stalls(name, sigma):
    z = np.random.default_rng(0).normal(101325, sigma, 50_000).astype("f4")
    with pytest.raises(kf.BreakdownError, match="float32 is too coarse") as caught:
        kf.fold(EVERY[name][0], z, EVERY[name][1], engine="plain")
    count, mean = caught.value.state[:2]
    assert abs(mean - z[:count].mean(dtype=float)) < 2 * sigma / count**0.5


def test_so_is_a_change_after_a_quiet_spell(engine):
    with pytest.raises(kf.BreakdownError, match="float32 is too coarse"):
        kf.fold(kf.running_mean, np.full(70_000, 1.1, "f4"), (10**7, np.float32(1)), engine=engine)


def test_but_not_a_long_run_that_float32_can_follow(engine):
    z = np.random.default_rng(0).normal(3, 2, 100_000).astype("f4")
    mean = kf.fold(kf.running_mean, z, (0, 0), engine=engine)[1]
    assert mean == pytest.approx(z.mean(dtype=float), 1e-4)


@pytest.mark.parametrize("state", [(10**6, 20, 0.25), (2**23, 0, 1)])
def test_a_very_long_single_precision_variance_is_refused(state):
    with pytest.raises(kf.BreakdownError, match="float32 is too coarse"):
        kf.running_variance((state[0], *np.float32(state[1:])), np.float32(state[1] + 1))


def test_a_single_precision_count_passes_two_to_the_24():
    assert kf.running_mean((2**24, np.float32(1)), np.float32(1)) == (2**24 + 1, 1)


@every
def test_pure_and_resumable_from_a_pickle(step, prior):
    z = readings((8, 2))
    z.flags.writeable = False
    half = reduce(step, z[:4], prior)
    stored = pickle.dumps((step, half))
    assert b"_accumulators" not in stored
    whole = reduce(step, z[4:], half)
    restored, saved = pickle.loads(stored)
    np.testing.assert_equal(half, saved)
    np.testing.assert_equal(reduce(restored, z[4:], saved), whole)


@every
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([1, np.inf], "z holds infinity"),
        ("3", "z must hold numbers"),
        ([1, 2, 3], r"z has 3 entries, but the state is for readings of shape \(2,\)"),
        (5, "z has 1 entry"),
        (np.eye(2), r"z has shape \(2, 2\)"),
    ],
)
def test_bad_readings(step, prior, bad, message, engine):
    with pytest.raises(kf.KalmanError, match=message) as caught:
        kf.fold(step, [[1, 2], [3, 4], bad], prior, engine=engine)
    assert caught.value.index == 2
    np.testing.assert_equal(caught.value.state, reduce(step, [[1, 2], [3, 4]], prior))


@every
def test_a_vector_after_numbers_is_refused(step, prior):
    with pytest.raises(kf.KalmanError, match=r"has shape .* count is not 0"):
        reduce(step, [1, [1, 2]], prior)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.running_variance((0, 0), 1), r"must be \(count, mean, variance\)"),
        (lambda: kf.running_mean((-1, 0), 1), "count must be a whole number"),
        (lambda: kf.running_mean((0.5, 0), 1), "count must be a whole number"),
        (lambda: kf.running_mean((1, np.nan), 1), "mean must be finite"),
        (lambda: kf.running_variance((2, 0, -1), 1), "negative variance"),
        (lambda: kf.running_covariance((2, [0, 0], [1, 1]), [1, 1]), "covariance has shape"),
        (lambda: kf.running_covariance((3, [0, 0], [[1, 1], [0, 1]]), [1, 1]), "symmetric"),
        (lambda: kf.sliding_window(2)((3, 2, 1, [1, 2, 3]), 1), r"window has shape \(3,\)"),
        (lambda: kf.sliding_window(10**9), "at most 10000000 packets"),
        (lambda: kf.sliding_window(0), "size must be a whole number"),
        (lambda: kf.sliding_window(2.5), "size must be a whole number"),
    ],
)
def test_bad_states_and_sizes(call, message):
    with pytest.raises(kf.KalmanError, match=message):
        call()


def test_overflow_is_reported(engine):
    with np.errstate(all="ignore"), pytest.raises(kf.BreakdownError, match="overflowed"):
        kf.fold(kf.running_variance, [1.0, 2.0, 1e200], (0, 0, 0), engine=engine)
