"""A user's program, for `mypy --strict`. Each line that ignores an error must have that error."""

from functools import reduce
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from typing_extensions import assert_type

import kalfold as kf


def move(x: NDArray[np.float64]) -> NDArray[np.float64]:
    return 0.9 * x


def total(so_far: float, z: float) -> float:
    return so_far + z


def level(q: float) -> "kf.Model":
    return kf.local_level(q)


def walk(q: float) -> kf.Filter[kf.Estimate]:
    return kf.kalman_linear(Phi=1, Xi=q, A=1, Z=1)


def widest(state: kf.State) -> float:
    return float(state.variance.max())


def right() -> None:
    zs, prior = np.array([1.0, 2.0]), (np.zeros(1), np.eye(1))
    step = kf.kalman_linear(Phi=[[1]], Xi=0.5, A=np.ones(1), Z=1)
    assert_type(step(prior, 1.0), kf.Estimate)
    assert_type(step.update(step.predict(([0], 1)), 1.0), kf.Estimate)
    assert_type(kf.fold(step, zs, kf.diffuse(1)), kf.Estimate)
    assert_type(kf.fold(kf.gated(kf.compiled(step)), zs, prior), kf.Estimate)
    assert_type(next(kf.estimates(step, zs, prior)), kf.Estimate)
    assert_type(next(kf.fixed_lag(step, zs, prior, lag=1)), kf.Estimate)
    assert_type(kf.pusher(step, prior)(1.0), kf.Estimate)
    assert_type(kf.fold(total, [1.0, 2.0], 0.0), float)
    assert_type(kf.log_likelihood(step, zs, prior), float)

    by_time = kf.varying(lambda dt: kf.kalman_linear(Phi=1, Xi=dt, A=1, Z=1, form="sqrt"))
    assert_type(kf.fold(by_time, kf.columns(zs, zs), prior), kf.Factored)
    line = kf.kalman_static(1, form="information")
    assert_type(kf.fold(line, [(1, 2.0)], prior), kf.Information)
    assert_type(kf.kalman_extended(f=move, h=move, Xi=1, Z=1)(prior, 1.0), kf.Estimate)
    assert_type(kf.kalman_ensemble(f=move, h=move, Xi=1, Z=1)(prior, 1.0), kf.Ensemble)

    x, P = reduce(step, zs, prior)
    print(x, P, step.expect(prior).nis([[1.0]]).argmin(), step(prior, None).variance.sum())

    track = kf.scan(step, zs, prior, keep=("x", "P"), engine="python")
    assert_type(track.engine, Literal["native", "python", "plain"])
    assert_type(track.last, kf.Estimate)
    assert_type(track[-1], kf.Estimate)
    assert_type(track[:1].last, kf.Estimate | None)
    assert_type(track.log_likelihood, float)
    assert_type(kf.smooth(by_time, kf.columns(zs, zs), prior).last, kf.Factored)
    assert_type(kf.scan(total, [1.0, 2.0], 0.0).last, float)
    many = kf.scan_many(step, [zs, zs], prior, keep=("x", "log_likelihoods"))
    print(many.log_likelihood.argmax(), many[0].x, many[:1].log_likelihood.shape, many.last[0])
    assert_type(kf.gated(walk(1)).predict(prior), kf.Estimate)
    assert_type(kf.fit(walk, zs, prior, start={"q": 1}).step, kf.Filter[kf.Estimate])
    print(widest(track.last), widest(kf.diffuse(1)))
    print(track.x.shape, track.sigma[0], kf.diagnose(kf.scan(step, zs, prior)).ok)

    found = kf.fit(lambda q: kf.kalman_linear(**level(q)(1), Z=1), zs, prior, start={"q": 1})
    assert_type(found.aic, float)
    assert_type(found.converged, bool)


def wrong() -> None:
    zs, prior = np.array([1.0, 2.0]), (np.zeros(1), np.eye(1))
    step = kf.kalman_linear(Phi=1, Xi=1, A=1, Z=1)
    kf.kalman_linear(Phi=1, Xi=1, A=1, Z=1, form="sqrtt")  # type: ignore[call-overload]
    kf.kalman_linear(Phi=1, Q=1, A=1, Z=1)  # type: ignore[call-overload]
    kf.kalman_extended(f=3, h=move, Xi=1, Z=1)  # type: ignore[call-overload]
    kf.kalman_statik(1)  # type: ignore[attr-defined]
    kf.scan(step, zs, prior, engine="fastest")  # type: ignore[arg-type]
    kf.gated(total)  # type: ignore[arg-type]
    step.predicted(prior)  # type: ignore[attr-defined]
    print(kf.scan(step, zs, prior).nonsense)  # type: ignore[attr-defined]
    print(kf.scan(step, zs, prior).x.nonsense)  # type: ignore[attr-defined]
    print(kf.scan(step, zs, prior).last.nonsense)  # type: ignore[attr-defined]
    print(kf.scan(step, zs, prior)[0].nonsense)  # type: ignore[attr-defined]
    print(kf.scan_many(step, [zs], prior)[0].nonsense)  # type: ignore[attr-defined]
    kf.scan(step, zs, prior, keep="p")  # type: ignore[arg-type]
    widest(prior)  # type: ignore[arg-type]
    print(kf.fold(step, zs, prior).root)  # type: ignore[attr-defined]
    print(step(prior, 1.0).P.nonsense)  # type: ignore[attr-defined]
    print(step.expect(prior).S)  # type: ignore[attr-defined]
    print(kf.fit(lambda q: step, zs, prior, start={"q": 1}).parameters)  # type: ignore[attr-defined]
