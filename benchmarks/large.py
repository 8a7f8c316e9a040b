"""`python -m benchmarks.large [PART ...]` measures the filters for large states."""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import kalfold as kf

from .large_models import dense, heat, lorenz96, lorenz96_run, ring_taper, rms

FIELDS = {0: "white", 2: "correlated over 2 cells", 4: "correlated over 4 cells"}
RANKS = (4, 16, 64)


def table(headings, rows):
    print("|", " | ".join(headings), "|\n" + "|---" * len(headings) + "|", flush=True)
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def _no_data(problem):
    """The error of the forecast, which stays at the prior's mean of zero."""
    return rms(problem.truth)


def _accuracy(length):
    problem = heat(32, length)
    step = kf.kalman_linear(**{name: dense(part) for name, part in problem.model.items()})
    prior = problem.prior[0], dense(problem.prior[1])
    exact = kf.scan(step, problem.readings, prior, keep=("x", "variance"))
    least = rms(exact.x - problem.truth)
    errors = []
    for rank in RANKS:
        step = kf.kalman_variational(**problem.model, rank=rank)
        track = kf.scan(step, problem.readings, problem.prior)
        errors.append(rms(track.x - problem.truth))
    ratios = track.sigma[-1] / exact.sigma[-1]
    shown = [f"{error / least:.3f}x" for error in (*errors, _no_data(problem))]
    return FIELDS[length], f"{least:.4f}", *shown, f"{ratios.min():.2f} to {ratios.max():.2f}"


def accuracy():
    print("Heat equation, n = 1,024, 50 steps: error as a multiple of the exact filter's.\n")
    ranks = [f"rank {rank}" for rank in RANKS]
    headings = ["fields", "exact error", *ranks, "no data", f"σ / exact σ, rank {RANKS[-1]}"]
    table(headings, map(_accuracy, FIELDS))


def _awkward(name, Phi, A, Xi, Z):
    random, model = np.random.default_rng(1), {"Phi": Phi, "A": A, "Xi": Xi, "Z": Z}
    x, truth = random.standard_normal(len(Phi)), np.empty((50, len(Phi)))
    for t in range(len(truth)):
        x = truth[t] = Phi @ x + Xi**0.5 * random.standard_normal(len(x))
    readings = truth @ A.T + Z**0.5 * random.standard_normal((len(truth), len(A)))
    exact, ours = (
        kf.scan(step, readings, (np.zeros(len(x)), 1), engine="plain")
        for step in (kf.kalman_linear(**model), kf.kalman_variational(**model, rank=8))
    )
    ratios, loss = ours.sigma[-1] / exact.sigma[-1], rms(ours.x - truth) / rms(exact.x - truth)
    return name, f"{loss:.2f}x", f"{ratios.min():.2f} to {ratios.max():.2f}"


def awkward():
    print("Models that suit a diagonal plus a few directions badly: n = 100, rank 8, 50 steps.\n")
    eye, draw = np.eye(100), np.random.default_rng(0).standard_normal
    drift, mixing = (eye + np.roll(eye, 1, 0)) / 2, np.linalg.qr(draw((100, 100))).Q * 0.99
    cases = [
        ("drift round a ring, 5 point sensors", drift, eye[::20], 0.001, 0.1),
        ("random rotation, 12 dense sensors", mixing, draw((12, 100)), 0.01, 1),
        ("constant state, 130 dense sensors", eye, draw((130, 100)), 0, 1),
    ]
    table(["model", "error / exact error", "σ / exact σ"], (_awkward(*case) for case in cases))


def _scale(side, rank):
    problem = heat(side, 4)
    step = kf.kalman_variational(**problem.model, rank=rank)
    began = time.process_time()
    track = kf.scan(step, problem.readings, problem.prior)
    each = (time.process_time() - began) / len(track)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    n, errors = side * side, (rms(track.x - problem.truth), _no_data(problem))
    costs = f"{each:.3f}", f"{each / n * 1e6:.1f}", f"{peak / 1e6:.0f}"
    return f"{n:,}", rank, *costs, *(f"{error:.4f}" for error in errors)


def _alone(*case):
    """In a process of its own, so that the peak memory is this case's: a spawn inherits it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_scale, *case).result()


def scale():
    print(f"Heat equation, fields {FIELDS[4]}, 50 steps.\n")
    headings = ["n", "rank", "CPU s a step", "µs a step and cell", "peak MB", "error", "no data"]
    cases = [(32, 32), (64, 32), (128, 32), (256, 32), (256, 64)]
    table(headings, (_alone(*case) for case in cases))


def _lorenz(members, inflation, radius):
    taper = ring_taper(40, radius) if radius else None
    tuning = {"members": members, "inflation": inflation, "localization": taper}
    errors, spreads = [], []
    for seed in range(5):
        prior, truth, readings = lorenz96_run(1200, seed)
        step = kf.kalman_ensemble(f=lorenz96, h=lambda x: x, Xi=0, Z=1, seed=seed, **tuning)
        track = kf.scan(step, readings, prior)
        errors.append(rms((track.x - truth)[200:]))
        spreads.append(rms(track.sigma[200:]))
    figures = (f"{figure:.3f}" for figure in (np.mean(errors), max(errors), np.mean(spreads)))
    return members, inflation, radius or "none", *figures


def lorenz():
    print("Lorenz-96, five runs of 1,000 steps, each after 200 steps to settle.\n")
    headings = ["members", "inflation", "taper's radius", "error", "worst run", "spread"]
    cases = [(40, 1.02, 0), (10, 1.04, 10), (10, 1.04, 0)]
    table(headings, (_lorenz(*case) for case in cases))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, awkward, scale, lorenz)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    chosen = parser.parse_args().parts
    if not set(chosen) <= set(parts):
        parser.error("the parts are " + ", ".join(parts))
    for name in chosen or parts:
        parts[name]()
