"""`python -m scripts.api` rewrites the two files that list the public names."""

import inspect

import kalfold
from kalfold._names import home

from .runtimes import ROOT

TOPICS = {
    "Filters": """kalman_static kalman_dynamic kalman_linear varying gated compiled kalman_extended
        kalman_unscented kalman_variational kalman_ensemble""",
    "Priors and states": "diffuse Estimate Factored Information Diffuse Variational Ensemble",
    "Drivers": """fold scan smooth log_likelihood forecast columns Track estimates aestimates
        updates Update pusher fixed_lag""",
    "Many series": "scan_many smooth_many log_likelihood_many each scan_partitions fold_partitions",
    "Least squares": "least_squares minimum_variance recursive_least_squares merge",
    "Statistics": "running_count running_mean running_variance running_covariance sliding_window",
    "Nonlinear models": "wrapped check_jacobian integrated euler heun midpoint rk4",
    "Linear models": """Model local_level local_trend seasonal constant_velocity
        constant_acceleration combine discretize steady_state simulate""",
    "Time": "intervals with_intervals merge_by_time in_order",
    "Fitting and checking": "fit Fit diagnose Diagnosis nees",
    "Output": "plot_estimate plot_path plot_residuals export",
    "Errors": "KalmanError BreakdownError",
}
INTRODUCTION = """# API reference

These names are all that is public. `help(kf.name)` gives each one's shapes and an example.
`python -m scripts.api` writes this page from the docstrings.
"""


def _call(name):
    """The name, and for a function its arguments, without their types."""
    thing = getattr(kalfold, name)
    if inspect.isclass(thing):
        return name
    empty, shown = inspect.Signature.empty, []
    for parameter in inspect.signature(thing).parameters.values():
        default = parameter.default
        if callable(default) and default is not empty:
            default = _Bare(default.__name__)
        shown.append(parameter.replace(annotation=empty, default=default))
    return f"{name}{inspect.Signature(shown)}"


class _Bare(str):
    __repr__ = str.__str__


def reference():
    lines = [INTRODUCTION]
    for topic, names in TOPICS.items():
        lines.append(f"## {topic}\n")
        for name in names.split():
            summary = " ".join(inspect.getdoc(getattr(kalfold, name)).split("\n\n")[0].split())
            lines.append(f"- `{_call(name)}`  \n  {summary}")
        lines.append("")
    return "\n".join(lines)


def stub():
    """What type checkers read in place of `__init__.py`, whose names are loaded lazily."""
    pairs = sorted(((home(name), name) for name in kalfold.__all__), key=lambda pair: pair[0])
    lines = ["# Written by `python -m scripts.api`.", "# isort: skip_file", ""]
    lines += [f"from .{module} import {name} as {name}" for module, name in pairs]
    return "\n".join([*lines, "", "__version__: str", ""])


FILES = {"docs/api.md": reference, "kalfold/__init__.pyi": stub}

if __name__ == "__main__":
    for path, write in FILES.items():
        (ROOT / path).write_text(write(), "utf-8")
