import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, unscented_transform

import kalfold as kf
from tests.filters.crossing import forms_and_engines

X, P = np.array([1.0, 0.5]), np.array([[0.3, 0.1], [0.1, 0.2]])
XI, Z = np.diag([0.01, 0.02]), np.array([[0.1, 0.03], [0.03, 0.2]])


def same(x):
    return x


def swing(x):
    return np.array([x[0] + 0.3 * x[1], x[1] - 0.3 * np.sin(x[0])])


def sense(x):
    return np.array([x[0] * x[1], np.exp(x[0] / 2)])


def textbook(function, x, P, noise, tuning):
    """The mean, covariance and cross-covariance by filterpy's weighted sums."""
    rule = MerweScaledSigmaPoints(len(x), *tuning)
    points = rule.sigma_points(x, P)
    images = np.array([function(point) for point in points])
    mean, covariance = unscented_transform(images, rule.Wm, rule.Wc, noise)
    return mean, covariance, (points - x).T * rule.Wc @ (images - mean)


@pytest.mark.parametrize("tuning", [(1, 2, 0), (1, 0, 1), (0.1, 2, -1)], ids=str)
@forms_and_engines
def test_filter_and_smoother_agree_with_the_textbook(tuning, form, engine):
    z, filtered, moves = np.array([[0.4, 1.9], [0.1, 1.7], [-0.3, 1.8]]), [(X, P)], []
    for reading in z:
        moves.append(textbook(swing, *filtered[-1], XI, tuning))
        x, cov, _ = moves[-1]
        expected, D, cross = textbook(sense, x, cov, Z, tuning)
        K = cross @ np.linalg.inv(D)
        filtered.append((x + K @ (reading - expected), cov - K @ D @ K.T))
    smoothed = filtered[-1:]
    for (x, cov), (ahead, wider, cross) in zip(filtered[-2:0:-1], moves[::-1]):
        G, (later, narrower) = cross @ np.linalg.inv(wider), smoothed[0]
        smoothed.insert(0, (x + G @ (later - ahead), cov + G @ (narrower - wider) @ G.T))

    options = dict(zip(("alpha", "beta", "kappa"), tuning), form=form)
    step = kf.kalman_unscented(f=swing, h=sense, Xi=XI, Z=Z, **options)
    track = kf.smooth(step, z, (X, P), engine=engine)
    assert track.engine == engine
    np.testing.assert_allclose(track.x, [x for x, _ in smoothed], rtol=0, atol=1e-11)
    np.testing.assert_allclose(track.P, [cov for _, cov in smoothed], rtol=0, atol=1e-11)


def moved(f, prior, engine, **options):
    step = kf.kalman_unscented(f=f, h=lambda x: np.ravel(x)[0], Xi=0, Z=1, **options)
    return kf.fold(step, [np.nan], prior, engine=engine)


@pytest.mark.parametrize("form", ["joseph", "canonical", "simple", "sqrt"])
def test_a_singular_covariance_in_any_direction(form, engine):
    for direction in [*np.random.default_rng(0).normal(size=(5, 3)), np.eye(3)[1], np.zeros(3)]:
        x, cov = moved(np.sin, (np.ones(3), np.outer(direction, direction)), engine, form=form)
        # Two of the three pairs of points lie at the centre.
        rule = MerweScaledSigmaPoints(3, 1, 2, 0)
        points = 1 + 3**0.5 * np.outer([0, 1, 0, 0, -1, 0, 0], direction)
        mean, covariance = unscented_transform(np.sin(points), rule.Wm, rule.Wc)
        np.testing.assert_allclose(x, mean, rtol=0, atol=1e-14)
        np.testing.assert_allclose(cov, covariance, rtol=0, atol=1e-14)


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
def test_a_state_that_f_keeps_singular(form, engine):
    def tied(x):
        return np.array([x[0], 0.3 * x[0], np.sin(x[2]) + 0.1 * x[0] ** 2])

    def free(x):
        return np.array([x[0], np.sin(x[1]) + 0.1 * x[0] ** 2])

    z, options = np.random.default_rng(0).normal(size=12), {"Z": 1, "form": form}
    three = kf.kalman_unscented(f=tied, h=lambda x: x[2] ** 3, Xi=[0, 0, 0.1], **options)
    two = kf.kalman_unscented(f=free, h=lambda x: x[1] ** 3, Xi=[0, 0.1], kappa=1, **options)
    track = kf.smooth(three, z, (np.ones(3), [1, 0, 1]), engine=engine)
    expected = kf.smooth(two, z, (np.ones(2), 1), engine="plain")
    np.testing.assert_allclose(track.x[:, ::2], expected.x, rtol=0, atol=1e-10)
    np.testing.assert_allclose(track.P[:, ::2, ::2], expected.P, rtol=0, atol=1e-10)


@pytest.mark.parametrize("alpha", [1, 1e-3])
@pytest.mark.parametrize("mean", [1e9, 2.0**40, 1e20])
@forms_and_engines
def test_a_large_mean_costs_no_digits(mean, alpha, form, engine):
    if form == "information" and np.spacing(mean) > 1:  # it holds x in units of sigma, so refuses
        with pytest.raises(kf.KalmanError, match='use form="sqrt"'):
            moved(same, ([mean, -mean / 3], P), engine, alpha=alpha, form=form)
        return
    x, cov = moved(same, ([mean, -mean / 3], P), engine, alpha=alpha, form=form)
    np.testing.assert_allclose(x, [mean, -mean / 3], rtol=1e-15)
    np.testing.assert_allclose(cov, P, rtol=1e-14)


def test_curvature_is_seen_beside_a_large_mean(engine):
    x, variance = moved(lambda x: (x - 1e9) ** 2, (1e9 + 3, 2), engine)
    assert (x, variance) == pytest.approx((9 + 2, 4 * 9 * 2 + 2 * 4), rel=1e-6)


def test_a_complex_state_is_circular(engine):
    prior = (1 + 2j, 0.5)
    assert moved(lambda x: x * x, prior, engine).x == pytest.approx((1 + 2j) ** 2)
    assert moved(lambda x: abs(x) ** 2, prior, engine).x == pytest.approx(5.5)
    assert moved(np.conj, prior, engine) == pytest.approx((1 - 2j, 0.5))
    assert moved(np.real, prior, engine) == pytest.approx((1, 0.25))


@pytest.mark.parametrize(
    ("tuning", "message"),
    [
        ({"alpha": 0}, "alpha must be positive"),
        ({"beta": np.nan}, "beta must be finite"),
        ({"kappa": [1, 2]}, "kappa must be one real number"),
        ({"kappa": -2}, r"n \+ kappa must be positive"),
        ({"beta": 0, "kappa": -1}, "can give a negative covariance"),
    ],
)
def test_bad_tuning(tuning, message):
    with pytest.raises(kf.KalmanError, match=message):
        moved(same, (X, P), None, **tuning)
