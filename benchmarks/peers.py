"""Each peer, set up outside the clock. A function here returns a run that gives (x, P)."""

import numpy as np


def _first_prediction(model, prior):
    """The prior for peers that update before they predict."""
    Phi, (x, P) = model["Phi"], prior
    return Phi @ x, Phi @ P @ Phi.T + model["Xi"]


def _jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def _filterpy(model, zs):
    """The filter, and the readings with None for each gap."""
    from filterpy.kalman import KalmanFilter

    peer = KalmanFilter(*model["A"].shape[::-1])
    peer.F, peer.Q, peer.H, peer.R = model["Phi"], model["Xi"], model["A"], model["Z"]
    return peer, [None if np.isnan(z).all() else z for z in zs]


def filterpy_batch(model, prior, zs, smooth=False):
    peer, zs = _filterpy(model, zs)

    def run():
        peer.x, peer.P = prior
        filtered = peer.batch_filter(zs)[:2]
        return peer.rts_smoother(*filtered)[:2] if smooth else filtered

    return run


def filterpy(model, prior, zs):
    peer, zs = _filterpy(model, zs)

    def run():
        peer.x, peer.P = prior
        for z in zs:
            peer.predict()
            peer.update(z)
        return peer.x, peer.P

    return run


def filterpy_static(Z, prior, packets):
    from filterpy.kalman import KalmanFilter

    peer = KalmanFilter(len(prior[0]), 1)
    peer.R = np.array([[Z]])

    def run():
        peer.x, peer.P = prior
        for A, z in packets:
            peer.update(z, H=A)
        return peer.x, peer.P

    return run


def filterpy_extended(model, prior, zs):
    from filterpy.kalman import ExtendedKalmanFilter

    def h(x):
        return np.array([np.hypot(x[0], x[2]), np.arctan2(x[2], x[0])])

    def slope(x):
        square = x[0] ** 2 + x[2] ** 2
        r = square**0.5
        return np.array([[x[0] / r, 0, x[2] / r, 0], [-x[2] / square, 0, x[0] / square, 0]])

    peer = ExtendedKalmanFilter(4, 2)
    peer.F, peer.Q, peer.R = model["Phi"], model["Xi"], model["Z"]

    def run():
        peer.x, peer.P = prior
        xs, Ps = np.empty((len(zs), 4)), np.empty((len(zs), 4, 4))
        for t, z in enumerate(zs):
            peer.predict()
            peer.update(z, slope, h)
            xs[t], Ps[t] = peer.x, peer.P
        return xs, Ps

    return run


def opencv(model, prior, zs):
    import cv2

    peer, upright = cv2.KalmanFilter(4, 2, 0, cv2.CV_64F), list(zs[..., None])
    peer.transitionMatrix, peer.processNoiseCov = model["Phi"], model["Xi"]
    peer.measurementMatrix, peer.measurementNoiseCov = model["A"], model["Z"]

    def run():
        peer.statePost, peer.errorCovPost = prior[0][:, None].copy(), prior[1].copy()
        for z in upright:
            peer.predict()
            x, P = peer.correct(z), peer.errorCovPost
        return x[:, 0], P

    return run


def fast_kalman(model, prior, zs, at_once):
    import kalman

    peer, lists = kalman.LinearKalmanFilter(4, 2), None if at_once else zs.tolist()
    peer.F, peer.Q, peer.H, peer.R = (model[k].ravel().tolist() for k in ("Phi", "Xi", "A", "Z"))

    def run():
        peer.x, peer.P = prior[0].tolist(), prior[1].ravel().tolist()
        if at_once:
            peer.update_many(zs)
            x, P = peer.x, peer.P
        else:
            for z in lists:
                peer.update(z)
                x, P = peer.x, peer.P
        return np.array(x), np.reshape(P, (4, 4))

    return run


def _statsmodels(model, prior, zs, **options):
    """With its univariate method, where that is the faster: for many independent sensors."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    (b, n), Z = model["A"].shape, model["Z"]
    peer = KalmanSmoother(b, n, **options)
    peer.filter_univariate = b > n and np.count_nonzero(Z) == b
    peer.bind(zs.copy())
    peer["transition"], peer["selection"], peer["state_cov"] = model["Phi"], np.eye(n), model["Xi"]
    peer["design"], peer["obs_cov"] = model["A"], model["Z"]
    peer.initialize_known(*_first_prediction(model, prior))
    return peer


def statsmodels_likelihood(model, prior, zs):
    """At its defaults, so it stops the recursion once P has settled."""
    peer = _statsmodels(model, prior, zs)
    return lambda: [peer.loglike()]


def statsmodels_each(model, prior, series):
    runs = [statsmodels(model, prior, zs) for zs in series]
    return lambda: list(zip(*[run() for run in runs]))


def statsmodels(model, prior, zs, smooth=False):
    from statsmodels.tsa.statespace import kalman_smoother

    peer = _statsmodels(model, prior, zs, tolerance=0)  # or it freezes the gain

    def run():
        if smooth:
            wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
            result = peer.smooth(smoother_output=wanted)
            return result.smoothed_state.T, result.smoothed_state_cov.T
        result = peer.filter()
        return result.filtered_state.T, result.filtered_state_cov.T

    return run


def statsmodels_fit(zs):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    return lambda: (UnobservedComponents(zs, "llevel").fit(disp=False).params,)


def simdkalman(model, prior, zs):
    import simdkalman

    peer = simdkalman.KalmanFilter(model["Phi"], model["Xi"], model["A"], model["Z"])
    x, P = _first_prediction(model, prior)

    def run():
        states = peer.compute(zs, 0, x, P, smoothed=False, filtered=True, observations=False)
        return states.filtered.states.mean, states.filtered.states.cov

    return run


def dynamax(model, prior, zs):
    jax = _jax()
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    matrices = (*_first_prediction(model, prior), *(model[k] for k in ("Phi", "Xi", "A", "Z")))
    params, on_device = make_lgssm_params(*map(jax.numpy.asarray, matrices)), jax.numpy.asarray(zs)

    def one(series):
        result = lgssm_filter(params, series)
        return result.filtered_means, result.filtered_covariances

    compiled = jax.jit(jax.vmap(one) if zs.ndim == 3 else one)
    return lambda: jax.block_until_ready(compiled(on_device))


def kalman_py(model, prior, zs, extended=False):
    jax = _jax()
    import kalman_py

    jnp, noise_and_prior = jax.numpy, (model["Xi"], model["Z"], *prior)
    if extended:
        peer = kalman_py.ExtendedKalmanFilter(
            lambda x, dt: model["Phi"] @ x,
            lambda x: jnp.array([jnp.hypot(x[0], x[2]), jnp.arctan2(x[2], x[0])]),
            *noise_and_prior,
        )
    else:
        peer = kalman_py.KalmanFilter(model["Phi"], model["A"], *noise_and_prior)
    arguments = (jnp.asarray(zs), 1.0) if extended else (jnp.asarray(zs),)

    def run():
        result = peer.filter(*arguments, backend="jax")
        return jax.block_until_ready((result.means, result.covs))

    return run
