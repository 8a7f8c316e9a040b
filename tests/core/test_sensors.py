"""Many independent sensors, which are collapsed to as many as x has entries."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import kalfold as kf


@pytest.mark.parametrize("alike", [False, True], ids=["full rank", "two columns alike"])
def test_they_give_the_posterior_and_the_density_of_them_all(alike, form, engine):
    rng = np.random.default_rng(0)
    A, Z, z = rng.normal(size=(14, 2)), rng.uniform(0.5, 2, 14), rng.normal(size=14)
    A, z[3] = A[:, [0, 0]] if alike else A, np.nan
    x, P, seen = np.array([1.0, -1]), np.array([[2, 0.5], [0.5, 1]]), ~np.isnan(z)
    track = kf.scan(kf.kalman_static(Z, form=form), [(A, z)], (x, P), engine=engine)

    D, weighted = A @ P @ A.T + np.diag(Z), A[seen].T / Z[seen]
    after = np.linalg.inv(np.linalg.inv(P) + weighted @ A[seen])
    assert_allclose(track.P[0], after, 1e-10)
    assert_allclose(track.x[0], after @ (np.linalg.solve(P, x) + weighted @ z[seen]), 1e-10)
    assert_allclose(track.D[0], D, 1e-10)
    density = multivariate_normal(A[seen] @ x, D[np.ix_(seen, seen)]).logpdf(z[seen])
    assert track.log_likelihood == pytest.approx(density, 1e-10)
