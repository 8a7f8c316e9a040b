"""The public names, and the modules that they are loaded from."""

from ._filters import DESKTOP as DESKTOP  # which also teaches the states to pickle


def _table(text: str) -> "dict[str, str]":
    """The names in each module. They are text because a board would keep each literal for good."""
    table: dict[str, str] = {}
    for line in text.strip().split("\n"):
        module, names = line.strip().split(":")
        table[module] = table.get(module, "") + names
    return table


PORTABLE = _table("""
    _arrays.errors: KalmanError BreakdownError
    core.state: State
    core.covariance: Estimate
    core.factored: Factored
    core.information: Information
    core.diffuse.augmented: Diffuse
    _filters.seam: Filter
    _filters.accumulator: accumulator
    _filters.extras: WithFields
    _filters.expected: Expected
    _filters.linear.fixed: kalman_linear
    _filters.linear.packets: kalman_static kalman_dynamic
    _filters.wrappers.varying: varying
    _filters.priors.diffuse: diffuse
    _filters.linear.regression: least_squares minimum_variance merge recursive_least_squares
    _filters.nonlinear.filters: kalman_extended kalman_unscented
    _filters.statistics: running_count running_mean running_variance running_covariance
    _filters.statistics: sliding_window
    _filters.nonlinear.integrators: euler heun midpoint rk4 integrated
    _filters.nonlinear.angles: wrapped
    _filters.nonlinear.jacobian_check: check_jacobian
    _filters.wrappers.gate: gated
    _filters.wrappers.noise: with_noise
    _filters.wrappers.robust: robust
    _filters.wrappers.adaptive: adaptive
    _filters.wrappers.constrained: constrained
    _filters.wrappers.counts: poisson binomial
    _filters.tracking.interacting: interacting
    _filters.tracking.associating: associating
    core.mixture: Mixture
    _filters.priors.first_reading: at_first_reading
    _drivers.lazy: estimates
    _drivers.pushing: pusher
""")
DESKTOP_ONLY = _table("""
    _filters.wrappers.compiled: compiled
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
    _tools.diagnostics: diagnose Diagnosis nees
    _tools.plots: plot_components plot_estimate plot_path plot_residuals plot_forecast
    _tools.cluster: scan_partitions fold_partitions
""")


def offered() -> "list[str]":
    tables = (PORTABLE, DESKTOP_ONLY) if DESKTOP else (PORTABLE,)
    return sorted(name for table in tables for names in table.values() for name in names.split())


def home(name: str) -> str:
    """The module that defines a public name."""
    for table in (PORTABLE, DESKTOP_ONLY):
        for module, names in table.items():
            if name in names.split():
                if table is DESKTOP_ONLY and not DESKTOP:
                    raise ImportError("kalfold.%s needs numpy, so it runs only on a desktop" % name)
                return module
    raise AttributeError("module 'kalfold' has no attribute %r" % name)
