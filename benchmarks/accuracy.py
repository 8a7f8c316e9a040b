"""`python -m benchmarks.accuracy` prints correct digits on NIST's linear regression sets.

KALFOLD_REFERENCE_DATA names a folder whose `nist/` holds the eleven `.dat` files.
"""

import os
import sys
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import kalfold as kf

from .nist import SETS, digits, load

FORMS = ("information", "sqrt", "joseph", "canonical", "simple")


def folded(form, data):
    packets, prior = kf.columns(data.A, data.z), kf.diffuse(len(data.x))
    return kf.fold(kf.kalman_static(1, form=form), packets, prior, engine="plain")


def kalfold_digits(form, data):
    return digits(folded(form, data).x, data.x)


def huge_prior_digits(data):
    packets, prior = kf.columns(data.A, data.z), (np.zeros(len(data.x)), 1e12)
    return digits(kf.fold(kf.kalman_static(1), packets, prior, engine="plain").x, data.x)


def standard_error_digits(data):
    return digits(data.standard_errors(folded("information", data)), data.errors)


def batch_digits(data):
    return digits(kf.least_squares(data.A, data.z).x, data.x)


def lstsq_digits(data):
    return digits(np.linalg.lstsq(data.A, data.z)[0], data.x)


def statsmodels_digits(data):
    from statsmodels.regression.recursive_ls import RecursiveLS

    return digits(RecursiveLS(data.z, data.A).fit().params, data.x)


def filterpy_digits(data):
    from filterpy.kalman import KalmanFilter

    peer = KalmanFilter(len(data.x), 1)
    peer.P *= 1e12
    for row, z in zip(data.A, data.z):
        peer.update(z, H=row[None])
    return digits(peer.x[:, 0], data.x)


# Each row's title, the package that it needs, and its measure.
ROWS = [(f'`form="{form}"`', "kalfold", partial(kalfold_digits, form)) for form in FORMS]
ROWS += [
    ('`form="joseph"`, P₀ = 10¹² I', "kalfold", huge_prior_digits),
    ("statsmodels `RecursiveLS`", "statsmodels", statsmodels_digits),
    ("filterpy, P₀ = 10¹² I", "filterpy", filterpy_digits),
    ("`least_squares`, all rows at once", "kalfold", batch_digits),
    ("`numpy.linalg.lstsq`, all rows at once", "numpy", lstsq_digits),
    ("standard errors, information form", "kalfold", standard_error_digits),
]


def cell(measure, data):
    try:
        return f"{measure(data):.1f}"
    except (kf.BreakdownError, np.linalg.LinAlgError):
        return "raises"


def main():
    folder = os.environ.get("KALFOLD_REFERENCE_DATA") or sys.exit(__doc__)
    sets = [load(Path(folder), name) for name in SETS]
    print("| |", " | ".join(SETS), "|")
    print("|---" * (len(SETS) + 1) + "|")
    for title, package, measure in ROWS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cells = [cell(measure, data) for data in sets] if find_spec(package) else ["absent"]
        print(f"| {title} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
