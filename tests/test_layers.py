"""Imports point downwards, form no cycle and stand at the top; and no extra loads uncalled."""

import ast
import graphlib
import importlib
import os
import re
import subprocess
import sys
from collections import Counter

import kalfold
from scripts import manifest
from tests.support import ROOT

LAYERS = ["_arrays", "_stored", "core", "_engine", "_filters", "_drivers", "_tools"]
REQUIRED = {"numpy", "toolz", *sys.stdlib_module_names}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for layer in LAYERS
    for path in (ROOT / "kalfold" / layer).rglob("*.py")
}
LISTED = set(map(ROOT.joinpath, manifest.listed()))
PORTABLE = {module for module, path in FILES.items() if path in LISTED}


def imports(module, typing=False):
    """Each module that this one imports, and whether it does so inside a function.

    Those under TYPE_CHECKING count only with `typing`.
    """
    path = FILES[module]
    package, pending = (
        path.relative_to(ROOT).parts[:-1],
        [(ast.parse(path.read_text("utf-8")), False)],
    )
    while pending:
        node, late = pending.pop()
        if isinstance(node, ast.Import):
            yield from ((alias.name, late) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            source = ".".join([*base, *filter(None, [node.module])])
            for alias in node.names:
                whole = f"{source}.{alias.name}"
                yield whole if whole in FILES else source, late
        elif isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING":
            pending += [(child, late) for child in node.orelse + node.body * typing]
        elif not isinstance(node, ast.expr):
            late = late or isinstance(node, ast.FunctionDef)
            pending += [(child, late) for child in ast.iter_child_nodes(node)]


IMPORTS = {(module, *found) for module in FILES for found in imports(module)}
INTERNAL = {(module, other) for module, other, _ in IMPORTS if other in FILES}


def height(module):
    return LAYERS.index(module.split(".")[1])


def test_every_folder_is_a_layer():
    folders = {path.parent.name for path in (ROOT / "kalfold").glob("*/__init__.py")}
    assert folders == set(LAYERS)


def test_imports_point_downwards():
    assert len(INTERNAL) > len(FILES)
    assert not [pair for pair in INTERNAL if height(pair[1]) > height(pair[0])]


def test_so_do_the_engines_own():
    order = (
        "graph program store disk budget analysis straight python native standalone binding tracer "
    )
    order = (order + "surroundings record running derivatives").split()
    inside = [pair for pair in INTERNAL if all("._engine." in module for module in pair)]
    places = [[order.index(module.split(".")[2]) for module in pair] for pair in inside]
    assert inside and not [pair for pair, (a, b) in zip(inside, places) if b > a]


def test_the_engine_has_one_door():
    outside = [module for module in FILES if "._engine" not in module]
    used = {other for module in outside for other, _ in imports(module, typing=True)}
    assert {other for other in used if "._engine" in other} == {"kalfold._engine"}


def test_no_two_of_the_engines_classes_share_a_name():
    text = "".join(path.read_text("utf-8") for name, path in FILES.items() if "._engine" in name)
    counts = Counter(re.findall(r"^class _?(\w+)", text, re.MULTILINE))
    assert counts["Call"] and not [name for name, count in counts.items() if count > 1]


def test_the_engine_knows_nothing_of_kalman():
    assert not [pair for pair in INTERNAL if "._engine" in pair[0] and ".core" in pair[1]]


def test_the_engine_names_no_layer_above_it():
    text = "".join(
        path.read_text("utf-8") for module, path in FILES.items() if "._engine" in module
    )
    assert "_arrays" in text and not re.findall(r"kalfold\.(?:core|_filters|_drivers|_tools)", text)


def test_no_driver_or_tool_asks_what_kind_of_filter_it_has():
    def kinds(base):
        return {id(base)}.union(*map(kinds, base.__subclasses__()))

    for name in kalfold.__all__:
        getattr(kalfold, name)
    filters = kinds(kalfold.Filter)
    assert len(filters) > 10
    for module, path in FILES.items():
        if height(module) >= LAYERS.index("_drivers"):
            if "._tools" in module:  # which may tell a filter from a plain function
                filters.discard(id(kalfold.Filter))
            asked = re.findall(r"(?:isinstance|issubclass|type)\(.*", path.read_text("utf-8"))
            scope = vars(importlib.import_module(module))
            assert not filters & {id(scope.get(word)) for word in re.findall(r"\w+", str(asked))}, (
                module
            )


def test_the_wrappers_keep_to_the_public_protocol():
    wrappers = [path for module, path in FILES.items() if "._filters.wrappers." in module]
    assert len(wrappers) > 5
    for path in wrappers:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                assert ast.unparse(node.value) == "self", (path.name, node.attr)
            if isinstance(node, ast.ClassDef):
                assert not {"Filter", "Wrapper"} & set(map(ast.unparse, node.bases)), path.name


def test_the_tests_mirror_the_package():
    def folders(top, files):
        return {str(p.parent.relative_to(top)).lstrip("_") for p in top.rglob(files)}

    package, tests = folders(ROOT / "kalfold", "*.py"), folders(ROOT / "tests", "test_*.py")
    assert tests - package == {"embedded", "typed"}
    assert {layer.lstrip("_") for layer in LAYERS} <= {name.split(os.sep)[0] for name in tests}


def test_the_core_has_only_its_arrays():
    used = {other for module, other, _ in IMPORTS if module.startswith("kalfold.core")}
    assert {
        other for other in used if not other.startswith(("kalfold.core", "kalfold._arrays"))
    } <= {
        "collections",
        "math",
    }


def test_there_is_no_cycle():
    graph = graphlib.TopologicalSorter()
    for module, other in INTERNAL:
        graph.add(module, other)
    assert set(graph.static_order()) <= set(FILES)


def test_nor_is_there_one_for_a_type_checker():
    graph = graphlib.TopologicalSorter()
    for module in FILES:
        graph.add(module, *[other for other, _ in imports(module, typing=True)])
    assert "kalfold._engine.surroundings.scene" in graph.static_order()


def test_a_late_import_loads_an_extra_or_an_emitter_or_spares_a_board():
    def excused(module, other):
        extra = other.partition(".")[0] not in {*REQUIRED, "kalfold"}
        emits = other.startswith(("kalfold._engine.native", "kalfold._engine.python.writing"))
        return extra or emits or module in PORTABLE or other == "concurrent.futures"  # 5 ms

    assert not [pair for *pair, late in IMPORTS if late and not excused(*pair)]


def test_no_extra_is_loaded_until_it_is_called():
    code = "import sys; from kalfold import *; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split())
    assert "kalfold._tools.plots" in loaded
    assert not loaded & {"llvmlite", "scipy", "matplotlib", "dask", "pandas", "polars", "tqdm"}
