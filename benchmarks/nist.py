"""NIST's Statistical Reference Datasets for linear regression, read from their own files."""

from dataclasses import dataclass

import numpy as np

SETS = ["Filip", "Longley", "NoInt1", "NoInt2", "Norris", "Pontius"]
SETS += [f"Wampler{k}" for k in range(1, 6)]
_HEADER_LINES = 60


@dataclass
class Regression:
    """The design `A` (m, n), the readings `z` (m,), and the certified `x` and its `errors`."""

    A: np.ndarray
    z: np.ndarray
    x: np.ndarray
    errors: np.ndarray

    def standard_errors(self, state):
        """Those of an information state that was folded with Z = 1."""
        return np.sqrt(state.variance * state.rss / (len(self.z) - len(self.x)))


def load(folder, name):
    lines = (folder / "nist" / f"{name}.dat").read_text().splitlines()
    rows = [line.split() for line in lines[:_HEADER_LINES]]
    certified = [row for row in rows if len(row) == 3 and row[0][0] == "B" and row[0][1:].isdigit()]
    powers = [int(row[0][1:]) for row in certified]
    table = np.loadtxt(lines[_HEADER_LINES:])
    z, predictors = table[:, 0], table[:, 1:]
    A = predictors**powers if predictors.shape[1] == 1 else np.c_[np.ones(len(z)), predictors]
    return Regression(A, z, *np.array([row[1:] for row in certified], float).T)


def digits(found, certified):
    """Correct digits in the worst entry, from 0 to 15. The error is absolute where NIST has 0."""
    error = np.max(abs(found - certified) / np.where(certified == 0, 1, abs(certified)))
    return max(0.0, float(-np.log10(max(error, 1e-15)))) if np.isfinite(error) else 0.0
