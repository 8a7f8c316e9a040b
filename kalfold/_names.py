"""The public names, and the modules that they are loaded from."""

import sys

from ._arrays import const
from ._filters import DESKTOP as DESKTOP  # which also teaches the states to pickle

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator

# The tables are text, because a board would keep each literal for good.
PORTABLE = """
    _arrays.errors: KalmanError BreakdownError
    core.state: State
    core.covariance: Estimate
    core.factored: Factored
    core.information: Information
    core.diffuse.augmented: Diffuse
    _filters.filter: Filter
    _filters.protocol.accumulator: accumulator
    _filters.protocol.extras: WithFields
    _filters.protocol.expected: Expected
    _filters.linear.fixed: kalman_linear
    _filters.linear.packets: kalman_static kalman_dynamic
    _filters.protocol.varying: varying
    _filters.priors.diffuse: diffuse
    _filters.linear.regression: least_squares minimum_variance merge recursive_least_squares
    _filters.nonlinear.filters: kalman_extended kalman_unscented
    _filters.statistics: running_count running_mean running_variance running_covariance
    _filters.statistics: sliding_window
    _filters.nonlinear.integrators: euler heun midpoint rk4 integrated
    _filters.nonlinear.angles: wrapped
    _filters.nonlinear.jacobian_check: check_jacobian
    _filters.wrappers.gate: gated
    _filters.protocol.noise: with_noise
    _filters.wrappers.robust: robust
    _filters.wrappers.adaptive: adaptive
    _filters.wrappers.constrained: constrained
    _filters.wrappers.counts: poisson binomial
    _filters.tracking.interacting: interacting
    _filters.wrappers.associating: associating
    core.mixture: Mixture
    _filters.priors.first_reading: at_first_reading
    _drivers.lazy: estimates
    _drivers.pushing: pusher
"""
# Where there is no numpy, these stand in for the desktop's.
ON_A_BOARD = """
    _drivers.board: fold log_likelihood updates Update
"""
DESKTOP_ONLY = """
    _filters.desktop.compiled: compiled
    _drivers.asynchronous: aestimates
    _drivers.sources: columns
    _drivers.scanning: fold scan log_likelihood
    _drivers.updates: updates Update
    _drivers.smoothing: smooth
    _filters.tracking.batched: batched
    _filters.tracking.batch: Batch shared
    _filters.tracking.rewinding: rewinding History
    _drivers.sampling: sample
    _drivers.lagging: fixed_lag
    _drivers.many: each scan_many smooth_many log_likelihood_many
    _drivers.forecasting: forecast
    _drivers.results: Track
    _filters.large.variational: kalman_variational Variational
    _filters.large.ensemble: kalman_ensemble Ensemble
    _filters.particles: particle_filter Particles
    _drivers.timestamps: intervals with_intervals merge_by_time in_order
    _tools.export: export
    _tools.models: Model local_level local_trend seasonal constant_velocity constant_acceleration
    _tools.models: combine arima cycle regression
    _tools.models.discretize: discretize
    _tools.models.steady: steady_state
    _tools.models.simulate: simulate
    _tools.fitting.fit: fit Fit
    _tools.fitting.arima.call: fit_arima
    _tools.fitting.many: fit_many Fits
    _tools.diagnostics: diagnose Diagnosis nees
    _tools.plots: plot_components plot_estimate plot_path plot_residuals plot_forecast
    _tools.cluster: scan_partitions fold_partitions
"""


def entries(table: str) -> "Iterator[tuple[str, str]]":
    """Each name in a table, and its module. A board has room for only a line at a time."""
    start = 0
    while (end := table.find("\n", start + 1)) > 0:
        module, names = table[start:end].split(":")
        start = end
        for name in names.split():
            yield name, module.strip()


def offered() -> "list[str]":
    tables = PORTABLE, DESKTOP_ONLY if DESKTOP else ON_A_BOARD
    return sorted(name for table in tables for name, _ in entries(table))


def home(name: str) -> str:
    """The module that defines a public name."""
    for table in PORTABLE, "" if DESKTOP else ON_A_BOARD, DESKTOP_ONLY:
        for known, module in entries(table):
            if known == name:
                if table is DESKTOP_ONLY and not DESKTOP:
                    # CPython's `from` makes the one of the other. For the rest, see `_hasattr`.
                    error = AttributeError if sys.implementation.name == "cpython" else ImportError
                    raise error("kalfold.%s needs numpy, so it runs only on a desktop" % name)
                return module
    raise AttributeError("module 'kalfold' has no attribute %r" % name)
