"""Any model, prior, gaps, form, driver and engine agree with the textbook in 700 digits.

KALFOLD_CROSS_CHECKS sets how many cases are drawn.
"""

import os
from dataclasses import dataclass, replace
from functools import reduce
from importlib.util import find_spec

import numpy as np
from hypothesis import event, given, settings
from hypothesis import strategies as st

import kalfold as kf
from tests.oracles import Problem, textbook

CASES = int(os.environ.get("KALFOLD_CROSS_CHECKS", "120"))

# What people type into a matrix. Such numbers make the coincidences that random ones never do.
ENTRIES = [0.0] * 6 + [1.0] * 4 + [-1.0, 2.0, 0.5, 0.9, -0.3, 0.1, 0.01, 0.001]
READS = [0.0] * 3 + [1.0] * 4 + [-1.0, 2.0, 0.5, 1e-4]
VARIANCES = [1.0] * 6 + [0.0, 0.0, 0.25, 4.0, 0.01, 100.0, 1e-4, 1e-8, 1e4]
FORMS = ["joseph"] * 3 + ["sqrt"] * 2 + ["information", "canonical", "simple"]
# A compiled case takes a hundred times as long as a plain one.
ENGINES = ["plain"] * 17 + ["python"] + ["native" if find_spec("llvmlite") else "python"] * 2
FILTERED = "x P variance predicted_x predicted_P expected innovations D nis log_likelihoods".split()
SMOOTHED = "x P variance expected D".split()
DRIVERS = ["scan", "smooth"] * 3 + "scan_many smooth_many log_likelihood_many".split()
DRIVERS += ["fold", "log_likelihood"]
LAZY = ["reduce", "halves", "fixed_lag"]  # which choose their own engine


@dataclass
class Case:
    problems: list
    form: str
    driver: str
    keep: tuple
    engine: str
    packed: str  # where the model is given: once, or in each packet


def _noise(draw, size):
    """A root of a covariance: mostly diagonal, else correlated or of low rank."""
    sigmas = np.sqrt([draw(VARIANCES) for _ in range(size)])
    if draw([True, True, True, False]):
        return np.diag(sigmas)
    mixing = np.array([[draw([0.0, 0.5, -1.0, 1.0]) for _ in range(size)] for _ in range(size)])
    return sigmas[:, None] * (np.tril(mixing, -1) + np.eye(size))[:, : draw([size, size, 1])]


def _motion(draw, n):
    kind = draw(["typed"] * 4 + ["chain", "companion", "still"])
    Phi = np.array([[draw(ENTRIES) for _ in range(n)] for _ in range(n)])
    if kind == "chain":
        return np.eye(n) + np.eye(n, k=1) * draw([1.0, 0.5, 0.1, 0.01])
    if kind == "companion":
        return np.where(np.arange(n) == 0, Phi, np.eye(n, k=1))
    return np.eye(n) if kind == "still" else Phi


def _with_readings(p, rng, gaps):
    """Readings that the model could have given. The start is near 0, however wide its prior."""
    start = np.eye(len(p.x)) if p.P_root is None else p.P_root / max(1, abs(p.P_root).max() / 10)
    x, zs = p.x + start @ rng.normal(size=start.shape[1]), []
    for u in p.us:
        x = p.Phi @ x + p.Gamma @ u + p.Xi_root @ rng.normal(size=p.Xi_root.shape[1])
        zs.append(p.A @ x + p.Z_root @ rng.normal(size=p.Z_root.shape[1]))
    share, lost = gaps
    return replace(p, zs=np.where(rng.random((len(zs), lost or len(p.A))) < share, np.nan, zs))


def drawn(draw):
    """A case, from a function that picks one of a list."""
    n, b, steps = draw([1, 2, 2, 3, 3, 3, 4]), draw([1, 1, 1, 2, 2, 3]), draw(range(1, 9))
    rng = np.random.default_rng(draw(range(1000)))
    P_root = draw([None, None, None, "plain", "plain", "wide"])
    if P_root is not None:
        wide = np.eye(n) * draw([1e2, 1e3, 1e5, 1e7])
        P_root = _noise(draw, n) if P_root == "plain" else wide
    A = np.array([[draw(READS) for _ in range(n)] for _ in range(b)])
    x, us = rng.normal(size=n).round(1) * (P_root is not None), rng.normal(size=(steps, 1))
    Gamma = np.ones((n, 1)) * draw([0.0, 0.0, 1.0])
    p = Problem(_motion(draw, n), _noise(draw, n), Gamma, A, _noise(draw, b), x, P_root, us, None)

    packed = draw(["linear"] * 6 + ["dynamic"] * 2 + ["static"])
    if packed == "static":
        p = replace(p, Phi=np.eye(n), Xi_root=np.zeros((n, n)), Gamma=Gamma * 0)
    engine, driver = draw(ENGINES), draw(DRIVERS)
    driver = draw([driver] * 3 + LAZY) if engine == "python" else driver
    count = draw(range(1, 10 if engine == "native" else 3)) if "many" in driver else 1
    gaps = draw([0, 0, 0.2, 0.5]), draw([1, None])  # whole rows, or single entries
    own = draw([False, True])  # whether each series has its own model
    scaled = [replace(p, Z_root=p.Z_root * (1 + i * own)) for i in range(count)]
    problems = [_with_readings(each, rng, gaps) for each in scaled]
    if draw([False, False, False, True]):
        units = [10.0 ** np.array([draw(range(-4, 8)) for _ in range(k)]) for k in (n, b)]
        problems = [each.in_units(*units) for each in problems]
    names = SMOOTHED if "smooth" in driver else FILTERED
    keep = tuple(name for name in names if draw([True, True, False])) or ("x",)
    return Case(problems, draw(FORMS), driver, keep, engine, packed)


def _stacked(states):
    return {name: np.array([getattr(state, name) for state in states]) for name in ("x", "P")}


def results(case):
    """For each series, its fields by name. Those of a last state or a total have one row."""
    runs = [getattr(p, case.packed)(case.form) for p in case.problems]
    step, packets, prior = runs[0]
    if case.driver == "reduce":
        return [_stacked([reduce(step, packets, prior)])]
    if case.driver == "halves":
        return [_stacked([reduce(lambda s, p: step.update(step.predict(s, p), p), packets, prior)])]
    if case.driver == "fixed_lag":
        return [_stacked(list(kf.fixed_lag(step, packets, prior, lag=8)))]
    driver, options = getattr(kf, case.driver), {"engine": case.engine}
    if "many" in case.driver:
        step, packets = kf.each([run[0] for run in runs]), [run[1] for run in runs]
    if "likelihood" in case.driver:
        return [{"total": total} for total in np.ravel(driver(step, packets, prior, **options))]
    if case.driver == "fold":
        return [_stacked([driver(step, packets, prior, **options)])]
    track = driver(step, packets, prior, keep=case.keep, **options)
    tracks = [track[s] for s in range(len(runs))] if "many" in case.driver else [track]
    return [{name: getattr(each, name) for name in case.keep} for each in tracks]


SHARE = 1e-3  # of a sigma or a variance: less than any user would notice
DIGITS = 1e-9  # of the terms of a mean, which matters where its variance is 0
SPREAD_OF = {"x": "P", "variance": "P", "predicted_x": "predicted_P"}
SPREAD_OF |= {"expected": "D", "innovations": "D"}


def _variances(P):
    return np.diagonal(P, axis1=-2, axis2=-1)


def _largest(rows):
    return np.where(np.isfinite(rows), abs(rows), 0).max(0)


def _terms(p, filtered, of_readings):
    """How large the terms of a mean can be, and those of a sigma."""
    known = np.isfinite(_variances(filtered.P))
    x = _largest(np.where(known, filtered.x, 0)) + abs(p.x)
    sigma = _largest(np.sqrt(_variances(np.concatenate([filtered.P, filtered.predicted_P]))))
    sigma = sigma + np.linalg.norm(p.Xi_root, axis=1)
    x, sigma = x + abs(p.Phi) @ x, sigma + abs(p.Phi) @ sigma
    if of_readings:
        return abs(p.A) @ x + _largest(p.zs), abs(p.A) @ sigma
    return x + _largest(_largest(p.zs)[:, None] / p.A), sigma


def misfits(p, found, want, filtered):
    """For each field, its error and how large that may be. Unknown components are left out."""
    for name, got in found.items():
        if name in ("total", "nis", "log_likelihoods"):
            right = want.log_likelihoods.sum() if name == "total" else getattr(want, name)
            yield name, abs(got - right), SHARE * (1 + abs(right))
            continue
        spread = SPREAD_OF.get(name, name)
        P, (mean, widest) = getattr(want, spread)[-len(got) :], _terms(p, filtered, spread == "D")
        sigma = np.sqrt(_variances(P))
        known = np.isfinite(sigma)
        if name in ("x", "predicted_x", "expected", "innovations"):
            right = p.zs - want.expected if name == "innovations" else getattr(want, name)
            right = right[-len(got) :]
            error = np.where(np.isnan(right) & np.isnan(got), 0, abs(got - right))
            yield name, error[known], (SHARE * sigma + DIGITS * (mean + widest))[known]
            continue
        variances = got if name == "variance" else _variances(got)
        yield f"what is unknown in {name}", np.isfinite(variances) != known, 0
        # A variance of 0 is a difference of the wider ones, and as good as its mean's last digits.
        sigma = sigma + widest * 1e-5 + mean * DIGITS
        if name == "variance":
            yield name, abs(got - _variances(P))[known], SHARE * sigma[known] ** 2
        else:
            both, scale = known[:, :, None] & known[:, None], sigma[:, :, None] * sigma[:, None]
            yield name, abs(got - P)[both], SHARE * scale[both]


def _is_beyond_doubles(p, filtered):
    """Whether some direction is determined, but only in the last four of the readings' digits."""
    sigma = np.sqrt(_variances(filtered.P))
    noise = np.sqrt(np.diag(p.Z + p.A @ p.Xi @ p.A.T))
    terms = np.where(np.isfinite(sigma), sigma, 0) @ abs(p.A).T
    return p.P_root is None and (terms > 1e11 * noise)[:, noise > 0].any()


def _wrong(p, fields, is_smoothed):
    filtered, smoothed, _ = textbook(p)
    want = smoothed if is_smoothed else filtered
    with np.errstate(all="ignore"):
        found = list(misfits(p, fields, want, filtered))
    return [name for name, error, most in found if not np.all(error <= most)], want, filtered


def _excuse(case, error):
    """The refusals that the docs announce. Any other is a failure."""
    p = case.problems[0]
    if case.form == "information" and 'form="information"' in str(error):
        return "refused: too exact for the information form"
    is_wide = p.P_root is not None and abs(p.P_root).max() >= 100
    if isinstance(error, kf.BreakdownError) and (is_wide or case.form in ("canonical", "simple")):
        return "refused: breakdown"
    raise error


def check(case):
    """What came of a case. It fails if that is a wrong answer."""
    try:
        found = results(case)
    except kf.KalmanError as error:
        return _excuse(case, error)
    is_smoothed = "smooth" in case.driver or case.driver == "fixed_lag"
    for p, fields in zip(case.problems, found, strict=True):
        wrong, want, filtered = _wrong(p, fields, is_smoothed)
        if wrong and _is_beyond_doubles(p, filtered):
            return "barely determined"
        if wrong:  # unless the textbook's own answer hangs on the readings' last two digits
            shaken = p.zs * (1 + 1e-14 * np.random.default_rng(0).normal(size=p.zs.shape))
            assert _wrong(replace(p, zs=shaken), {"x": want.x}, is_smoothed)[0], wrong
            return "ill-conditioned"
    return "right"


@settings(max_examples=CASES)
@given(st.data())
def test_against_the_textbook(data):
    event(check(drawn(lambda choices: data.draw(st.sampled_from(choices)))))
