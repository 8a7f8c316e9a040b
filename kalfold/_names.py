"""The public names, and the modules that they are loaded from."""

from ._accumulators import DESKTOP as DESKTOP  # which also gives the equations arrays

PORTABLE = {
    "core.errors": "KalmanError BreakdownError",
    "core.covariance": "Estimate",
    "core.factored": "Factored",
    "core.information": "Information",
    "core.diffuse": "Diffuse",
    "_accumulators.linear": "kalman_linear",
    "_accumulators.packets": "kalman_static kalman_dynamic",
    "_accumulators.varying": "varying",
    "_accumulators.priors": "diffuse",
    "_accumulators.regression": "least_squares minimum_variance merge recursive_least_squares",
    "_accumulators.nonlinear": "kalman_extended kalman_unscented",
    "_accumulators.statistics": (
        "running_count running_mean running_variance running_covariance sliding_window"
    ),
    "_accumulators.integrators": "euler heun midpoint rk4 integrated",
    "_accumulators.angles": "wrapped",
    "_accumulators.jacobian_check": "check_jacobian",
    "_accumulators.gate": "gated",
    "_drivers.streams": "estimates pusher",
}
DESKTOP_ONLY = {
    "_accumulators.compiled": "compiled",
    "_drivers.asynchronous": "aestimates",
    "_drivers.sources": "columns",
    "_drivers.folding": "fold scan log_likelihood forecast updates Update",
    "_drivers.smoothing": "smooth",
    "_drivers.lagging": "fixed_lag",
    "_drivers.many": "each scan_many smooth_many log_likelihood_many",
    "_drivers.track": "Track",
    "_accumulators.variational": "kalman_variational Variational",
    "_accumulators.ensemble": "kalman_ensemble Ensemble",
    "_drivers.timestamps": "intervals with_intervals merge_by_time in_order",
    "_tools.export": "export",
    "_tools.models": (
        "Model local_level local_trend seasonal constant_velocity constant_acceleration combine"
    ),
    "_tools.discretize": "discretize",
    "_tools.steady": "steady_state",
    "_tools.simulate": "simulate",
    "_tools.fit": "fit Fit",
    "_tools.diagnostics": "diagnose Diagnosis nees",
    "_tools.plots": "plot_estimate plot_path plot_residuals",
    "_tools.cluster": "scan_partitions fold_partitions",
}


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
