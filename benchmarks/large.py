"""`python -m benchmarks.large [PART ...]` measures the filters for large states."""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import kalfold as kf

from . import large_models as models
from .large_models import exact, heat, lorenz96, lorenz96_run, ring_taper, rms
from .timing import best, require_agreement

FIELDS = {0: "white", 2: "correlated over 2 cells", 4: "correlated over 4 cells"}
RANKS = (4, 16, 64)


def table(headings, rows):
    print("|", " | ".join(headings), "|\n" + "|---" * len(headings) + "|", flush=True)
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def _scanned(step, readings, prior):
    """The track, and whether the filter warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return kf.scan(step, readings, prior), bool(caught)


def _no_data(problem):
    """The error of the forecast, which stays at the prior's mean of zero."""
    return rms(problem.truth)


def _accuracy(length):
    problem = heat(32, length)
    means, variances = exact(problem)
    least = rms(means - problem.truth)
    errors = []
    for rank in RANKS:
        step = kf.kalman_variational(**problem.model, rank=rank)
        track = kf.scan(step, problem.readings, problem.prior)
        errors.append(rms(track.x - problem.truth))
    ratios = track.sigma[-1] / np.sqrt(variances[-1])
    shown = [f"{error / least:.3f}x" for error in (*errors, _no_data(problem))]
    return FIELDS[length], f"{least:.4f}", *shown, f"{ratios.min():.2f} to {ratios.max():.2f}"


def accuracy():
    print("Heat equation, n = 1,024, 50 steps: error as a multiple of the exact filter's.\n")
    ranks = [f"rank {rank}" for rank in RANKS]
    headings = ["fields", "exact error", *ranks, "no data", f"σ / exact σ, rank {RANKS[-1]}"]
    table(headings, map(_accuracy, FIELDS))


def _transport(name, Phi, Xi, cells):
    problem = models.sensed(Phi, Xi, cells, steps=300)
    step = kf.kalman_variational(**problem.model, rank=32)
    track, warned = _scanned(step, problem.readings, problem.prior)
    claimed, least = track.variance.mean(1), exact(problem)[1].mean(1)
    honesty = np.sqrt((np.square(track.x - problem.truth).mean(1) / claimed).mean())
    ratios = np.sqrt(claimed / least)
    shown = f"{honesty:.2f}", f"{ratios.min():.2f} to {ratios.max():.2f}"
    return name, Phi.shape[0], Xi, *shown, "yes" if warned else "no"


def transport():
    print("Models that carry errors along, at rank 32, over 300 steps.\n")
    cases = [
        ("diffusion along a rod", models.diffusion(400), 0, np.s_[8::16]),
        ("advection round a ring", models.advection(400), 0, np.s_[::40]),
        ("advection round a ring", models.advection(400), 1e-3, np.s_[::40]),
        ("damped waves on a drum", models.waves(14, 14), 1e-3, np.s_[5:196:9]),
        ("damped waves on a string", models.waves(200), 1e-2, np.s_[:200:10]),
        ("damped waves on a string", models.waves(200), 1e-4, np.s_[:200:10]),
        ("undamped waves on a string", models.waves(200, damping=1), 0, np.s_[:200:10]),
    ]
    headings = ["model", "n", "Xi", "error / σ", "σ / exact σ", "warns"]
    table(headings, (_transport(*case) for case in cases))


def _scale(side):
    problem = heat(side, 4, steps=10)
    step = kf.kalman_variational(**problem.model, rank=32)
    began = time.process_time()
    track = kf.scan(step, problem.readings, problem.prior)
    each = (time.process_time() - began) / len(track)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    n, errors = side * side, (rms(track.x - problem.truth), _no_data(problem))
    return f"{n:,}", f"{each:.2f}", f"{peak / 1e6:.0f}", *(f"{error:.4f}" for error in errors)


def _alone(side):
    """In a process of its own, so that the peak memory is this case's: a spawn inherits it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_scale, side).result()


def scale():
    print(f"Heat equation, fields {FIELDS[4]}, rank 32, 10 steps.\n")
    headings = ["n", "CPU s a step", "peak MB", "error", "no data"]
    table(headings, map(_alone, (32, 64, 128, 256)))


def _lorenz(members, inflation, radius):
    taper = ring_taper(40, radius) if radius else None
    tuning = {"members": members, "inflation": inflation, "localization": taper}
    tuning |= {"vectorized": True}
    errors, spreads, warned = [], [], []
    for seed in range(5):
        prior, truth, readings = lorenz96_run(1200, seed)
        step = kf.kalman_ensemble(f=lorenz96, h=lambda x: x, Xi=0, Z=1, seed=seed, **tuning)
        track, lost = _scanned(step, readings, prior)
        warned.append(lost)
        errors.append(rms((track.x - truth)[200:]))
        spreads.append(rms(track.sigma[200:]))
    figures = (f"{figure:.3f}" for figure in (np.mean(errors), max(errors), np.mean(spreads)))
    return members, inflation, radius or "none", *figures, f"{sum(warned)} of 5"


def lorenz():
    print("Lorenz-96, five runs of 1,000 steps, each after 200 steps to settle.\n")
    headings = ["members", "inflation", "taper's radius", "error", "worst run", "spread", "warns"]
    cases = [(40, 1.02, 0), (10, 1.04, 10), (10, 1.04, 0)]
    table(headings, (_lorenz(*case) for case in cases))


def _by_hand(members, readings, inflation):
    """The same ensemble transform filter in vectorised numpy, for Z = I and no checks."""
    N, means, variances = len(members), [], []
    for z in readings:
        members = lorenz96(members)
        x = members.mean(0)
        X = members - x
        values, vectors = np.linalg.eigh(X @ X.T + (N - 1) * np.eye(N))
        weights = vectors @ (vectors.T @ (X @ (z - x)) / values)
        transform = (vectors * np.sqrt((N - 1) / values)) @ vectors.T
        members = x + (weights + inflation * transform) @ X
        means.append(members.mean(0))
        variances.append(members.var(0, ddof=1))
    return np.array(means), np.array(variances)


def ensemble_speed():
    (x, _), _, readings = lorenz96_run(200)
    prior = kf.Ensemble(x + np.random.default_rng(1).standard_normal((40, 40)))
    step = kf.kalman_ensemble(f=lorenz96, h=lambda X: X, Xi=0, Z=1, inflation=1.02, vectorized=True)

    def ours():
        track = kf.scan(step, readings, prior)
        return track.x, track.variance

    def theirs():
        return _by_hand(prior.members, readings, 1.02)

    require_agreement(ours(), theirs(), 1e-8, "the filter in numpy")
    mine, other = best(ours, theirs, rounds=21)
    return other / mine


ROWS = {("`kalman_ensemble`, Lorenz-96, 40 members", "vectorised numpy"): ensemble_speed}

if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, transport, scale, lorenz)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    chosen = parser.parse_args().parts
    if not set(chosen) <= set(parts):
        parser.error("the parts are " + ", ".join(parts))
    for name in chosen or parts:
        parts[name]()
