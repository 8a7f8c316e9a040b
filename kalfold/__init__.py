"""Kalman filtering as a functional fold.

The public interface is the names in `__all__`. Every submodule is internal.
"""

import sys

__version__ = "0.1.0"

# Each name is loaded on first use, so that a board holds only what its script needs.
_PORTABLE = {
    "core.errors": "KalmanError BreakdownError",
    "core.covariance": "Estimate",
    "core.factored": "Factored",
    "core.information": "Information",
    "core.diffuse": "Diffuse",
    "_accumulators.linear": "kalman_static kalman_dynamic kalman_linear",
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
_DESKTOP_ONLY = {
    "_accumulators.compiled": "compiled",
    "_drivers.asynchronous": "aestimates",
    "_drivers.sources": "columns",
    "_drivers.folding": "fold scan log_likelihood forecast updates Update",
    "_drivers.smoothing": "smooth fixed_lag",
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


def _tables() -> "tuple[dict[str, str], ...]":
    from ._accumulators.backend import DESKTOP  # which also gives the equations their arrays

    return (_PORTABLE, _DESKTOP_ONLY) if DESKTOP else (_PORTABLE,)


def _offered() -> "list[str]":
    return sorted(name for table in _tables() for names in table.values() for name in names.split())


def __getattr__(name: str) -> object:
    if name == "__all__":
        return _offered()
    for table in (_PORTABLE, _DESKTOP_ONLY):
        for module, names in table.items():
            if name in names.split():
                if table not in _tables():
                    raise ImportError("kalfold.%s needs numpy, so it runs only on a desktop" % name)
                __import__(__name__ + "." + module)
                globals()[name] = getattr(sys.modules[__name__ + "." + module], name)
                return globals()[name]
    raise AttributeError("module 'kalfold' has no attribute %r" % name)


def __dir__() -> "list[str]":
    return _offered()


def _restore(version: int, name: str, arguments: "dict[str, object]", kind: "int | None") -> object:
    """Every pickle calls this by name, so it must stay here for good."""
    from ._accumulators.pickling import restore

    return restore(version, name, arguments, kind)
