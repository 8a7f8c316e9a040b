"""Imports point downwards only, and importing kalfold loads no extra."""

import ast
import subprocess
import sys

import pytest

from tests.support import ROOT

BELOW = {
    "core": set(),
    "_compiler": set(),
    "_accumulators": {"core", "_compiler"},
    "_drivers": {"core", "_compiler", "_accumulators"},
    "_tools": {"core", "_compiler", "_accumulators", "_drivers"},
}
PACKAGES = {
    "core": {"ulab"},
    "_compiler": {"numpy", "llvmlite"},
    "_accumulators": {"numpy", "ulab"},
    "_drivers": {"numpy", "toolz"},
    "_tools": {"numpy", "toolz"},
}


def imports(path):
    """Each module that a file imports when it runs, by its full name."""
    package, pending = path.relative_to(ROOT).parts[:-1], [ast.parse(path.read_text("utf-8"))]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            yield from (".".join((*base, node.module or alias.name)) for alias in node.names)
        elif isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING":
            pending += node.orelse
        else:
            pending += ast.iter_child_nodes(node)


@pytest.mark.parametrize("layer", BELOW)
def test_a_layer_imports_only_what_lies_below(layer):
    files = list((ROOT / "kalfold" / layer).rglob("*.py"))
    allowed = {f"kalfold.{name}" for name in (layer, *BELOW[layer])} | PACKAGES[layer]
    allowed |= (
        {"array", "builtins", "collections", "math"} if layer == "core" else sys.stdlib_module_names
    )
    strays = [
        (path.name, module)
        for path in files
        for module in imports(path)
        if not any(module == name or module.startswith(name + ".") for name in allowed)
    ]
    assert len(files) > 1
    assert not strays


def test_no_extra_is_loaded_until_it_is_called():
    code = "import sys; from kalfold import *; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split())
    assert "kalfold._tools.plots" in loaded
    assert not loaded & {"llvmlite", "scipy", "matplotlib", "dask", "pandas", "polars", "tqdm"}
