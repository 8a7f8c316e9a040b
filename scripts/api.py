"""`python -m scripts.api` rewrites the two files that list the public names."""

import ast
import builtins
import copy
import inspect
import sys
from importlib.util import resolve_name

import kalfold
from kalfold._names import home

from .runtimes import ROOT

TOPICS = {
    "Filters": """kalman_static kalman_dynamic kalman_linear varying gated compiled kalman_extended
        kalman_unscented kalman_variational kalman_ensemble Filter""",
    "Filters of your own": "accumulator Expected WithFields with_noise",
    "Beyond the Gaussian": "robust adaptive constrained poisson binomial particle_filter",
    "Priors and states": """diffuse at_first_reading State Estimate Factored Information Diffuse
        Variational Ensemble Particles""",
    "Tracking": "batched Batch shared associating interacting Mixture rewinding History",
    "Drivers": """fold scan smooth log_likelihood forecast sample columns Track estimates aestimates
        updates Update pusher fixed_lag""",
    "Many series": "scan_many smooth_many log_likelihood_many each scan_partitions fold_partitions",
    "Least squares": "least_squares minimum_variance recursive_least_squares merge",
    "Statistics": "running_count running_mean running_variance running_covariance sliding_window",
    "Nonlinear models": "wrapped check_jacobian integrated euler heun midpoint rk4",
    "Linear models": """Model local_level local_trend seasonal constant_velocity
        constant_acceleration arima cycle regression combine discretize steady_state simulate""",
    "Time": "intervals with_intervals merge_by_time in_order",
    "Fitting and checking": "fit_arima fit fit_many Fit Fits diagnose Diagnosis nees",
    "Output": "plot_estimate plot_components plot_path plot_residuals plot_forecast export",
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


def _summary(name):
    return " ".join(inspect.getdoc(getattr(kalfold, name)).split("\n\n")[0].split())


class _Bare(str):
    __repr__ = str.__str__


def reference():
    lines = [INTRODUCTION]
    for topic, names in TOPICS.items():
        lines.append(f"## {topic}\n")
        for name in names.split():
            lines.append(f"- `{_call(name)}`  \n  {_summary(name)}")
        lines.append("")
    return "\n".join(lines)


# The state that each form carries.
CARRIED = {
    'Literal["joseph", "canonical", "simple"]': "Estimate",
    'Literal["sqrt"]': "Factored",
    'Literal["information"]': "Information",
}


def _expression(text):
    return ast.parse(text, mode="eval").body


def _overloads(name):
    """A filter's constructor once for each kind of state, and the imports that its types need."""
    module = sys.modules[getattr(kalfold, name).__globals__["__name__"]]
    tree = ast.parse(inspect.getsource(module))
    function = next(node for node in tree.body if getattr(node, "name", "") == name)
    function.body = ast.parse(repr(_summary(name))).body
    function.decorator_list = [ast.Name("overload")]
    parameters = function.args.args + function.args.kwonlyargs
    for parameter in parameters:
        if isinstance(parameter.annotation, ast.Constant):
            parameter.annotation = _expression(parameter.annotation.value)
    used = {n.id for p in parameters for n in ast.walk(p.annotation) if isinstance(n, ast.Name)}
    place = [parameter.arg for parameter in function.args.kwonlyargs].index("form")
    default, texts = function.args.kw_defaults[place], []
    for form, state in (CARRIED | {"Form": "State"}).items():
        variant = copy.deepcopy(function)
        variant.args.kwonlyargs[place].annotation = _expression(form)
        variant.args.kw_defaults[place] = default if default.value in form else None
        variant.returns = _expression(f"Filter[{state}]")
        texts.append(ast.unparse(variant))
    return texts, {_origin(module, tree, word) for word in used - set(dir(builtins))}


def _origin(module, tree, word):
    """The statement that imports a name from where this module has it."""
    source = module.__name__
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and word in [alias.name for alias in node.names]:
            source = resolve_name("." * node.level + (node.module or ""), module.__package__)
    return f"from {source.removeprefix('kalfold')} import {word}"


def stub():
    """What type checkers read in place of `__init__.py`, whose names are loaded lazily."""
    imports = {"from typing import Literal", "from typing import overload"}
    functions = []
    for name in kalfold.__all__:
        thing = getattr(kalfold, name)
        if inspect.isfunction(thing) and "form" in inspect.signature(thing).parameters:
            texts, needed = _overloads(name)
            functions, imports = functions + texts, imports | needed
        else:
            imports.add(f"from .{home(name)} import {name} as {name}")
    head = ["# Written by `python -m scripts.api`.", "# ruff: noqa", "# fmt: off", ""]
    return "\n".join([*head, *sorted(imports), "", "__version__: str", "", *functions, ""])


FILES = {"docs/api.md": reference, "kalfold/__init__.pyi": stub}

if __name__ == "__main__":
    for path, write in FILES.items():
        (ROOT / path).write_text(write(), "utf-8")
