"""package.json lists what a board needs, installs in one step, and loads only on demand."""

import ast
import os
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from kalfold._names import DESKTOP_ONLY, ON_A_BOARD, PORTABLE, entries
from scripts import manifest
from scripts.runtimes import ROOT, locate, output, run_native, run_ulab

FOLD = """
from kalfold import estimates, kalman_static
print([x for x, P in estimates(kalman_static(1), [(1, 2), (1, 4)], (0, 1))])
"""


def names(*tables):
    return sorted(name for table in tables for name, _ in entries(table))


def files(folder):
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


def loaded_by(library, script):
    printed = run_native(library, "-c", script + "\nimport sys\nprint(list(sys.modules))")
    return {name.rpartition(".")[2] for name in ast.literal_eval(printed.splitlines()[-1])}


def test_package_json_lists_what_the_portable_names_import():
    written = (ROOT / "package.json").read_text("utf-8")
    assert written == manifest.text(manifest.needed()), "run `python -m scripts.manifest`"


def test_every_listed_file_loads_on_a_board(source, tmp_path):
    modules = [name.removesuffix(".py").removesuffix("/__init__") for name in manifest.listed()]
    script = tmp_path / "script.py"
    script.write_text(
        "import kalfold\n"
        "print([name for name in kalfold.__all__ if getattr(kalfold, name)])\n"
        + "".join(f"import {module.replace('/', '.')}\n" for module in modules)
    )
    assert ast.literal_eval(run_ulab(source, script)) == names(PORTABLE, ON_A_BOARD)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["source", "bytecode"])
def test_mip_installs_from_a_server(request, kind, tmp_path):
    served = ROOT if kind == "source" else request.getfixturevalue(kind)
    handler = partial(SimpleHTTPRequestHandler, directory=served)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/package.json"
        try:
            run_native(tmp_path, "-c", f"import mip; mip.install({address!r}, target='lib')")
        finally:
            server.shutdown()
    suffix = ".py" if kind == "source" else ".mpy"
    assert files(tmp_path / "lib") == [n.removesuffix(".py") + suffix for n in manifest.listed()]
    assert run_native(tmp_path / "lib", "-c", FOLD) == "[1.0, 2.0]\n"


def test_mpremote_installs_from_the_checkout(tmp_path):
    """Its installer runs as it is; a folder takes the place of the board on the serial line."""
    script = """
import os, sys, types
from mpremote.mip import do_mip
board = types.SimpleNamespace(
    fs_exists=os.path.exists,
    fs_mkdir=os.mkdir,
    fs_writefile=lambda path, data, **_: open(path, "wb").write(data),
)
state = types.SimpleNamespace(transport=board, did_action=list, ensure_raw_repl=list)
options = dict(command=["install"], packages=sys.argv[1:], index=None, target="lib", mpy=False)
do_mip(state, types.SimpleNamespace(**options))
"""
    environment = {**os.environ, "PYTHONPATH": str(locate("mpremote").parent.parent)}
    output([sys.executable, "-c", script, ROOT / "package.json"], cwd=tmp_path, env=environment)
    assert files(tmp_path / "lib") == manifest.listed()
    assert run_native(tmp_path / "lib", "-c", FOLD) == "[1.0, 2.0]\n"


def test_only_what_a_script_uses_is_loaded(source):
    assert loaded_by(source, "import kalfold") == {"kalfold"}
    unused = {"factored", "information", "diffuse", "roots", "ulab_kernels", "exact"}
    unused |= {"charts", "statistics", "integrators", "varying", "regression", "gate", "fixed"}
    assert unused < {name.removesuffix(".py").rpartition("/")[2] for name in manifest.listed()}
    assert not unused & loaded_by(source, FOLD)
    rooted = loaded_by(source, FOLD.replace("static(1)", "static(1, form='sqrt')"))
    assert "factored" in rooted
    statistics = loaded_by(source, "import kalfold; kalfold.running_mean((0, 0), 1)")
    assert not {"base", "covariance", "linear"} & statistics


def test_no_file_has_a_complex_literal():
    """One stops its whole file from loading on a build without complex numbers."""
    trees = [ast.parse((ROOT / name).read_text("utf-8")) for name in manifest.listed()]
    constants = [n.value for tree in trees for n in ast.walk(tree) if isinstance(n, ast.Constant)]
    assert constants
    assert not [value for value in constants if isinstance(value, complex)]


def test_a_desktop_name_says_so(source):
    absent = sorted({*names(DESKTOP_ONLY)} - {*names(ON_A_BOARD)})
    attempt = "try:\n from kalfold import %s\nexcept ImportError as error:\n print(error)\n"
    script = "".join(attempt % name for name in absent)
    printed = run_native(source, "-c", script + "import kalfold; print(hasattr(kalfold, 'scan'))")
    assert printed.splitlines() == [
        *(f"kalfold.{name} needs numpy, so it runs only on a desktop" for name in absent),
        "False",
    ]


ASKING = """
import kalfold
class Lazy:
    def __getattr__(self, name):
        raise ImportError("the script's own")
print(hasattr(kalfold, "scan"), hasattr(kalfold, "fold"), hasattr([], "pop"), hasattr([], "scan"))
for attempt in "hasattr(Lazy(), 'scan')", "from kalfold import scan":
    try:
        exec(attempt)
    except ImportError as error:
        print("own" in str(error))
"""


def test_hasattr_is_otherwise_as_it_was(source):
    expected = "False True True False\nTrue\nFalse\n"
    assert run_native(source, "-c", ASKING) == expected
    assert output([sys.executable, "-SEBc", ASKING], cwd=source) == expected


def test_ulab_does_the_products_where_it_exists(source, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import kalfold\n"
        "_, P = kalfold.kalman_static(1)(([0] * 4, 1), ([1, 0, 0, 0], 1))\n"
        "from kalfold._arrays.board import matrix\n"
        "matrix.product = matrix.apply = None\n"
        "print((P @ P + P)[:2, :2])\n"
    )
    assert run_ulab(source, script) == "[[0.75, 0.0], [0.0, 2.0]]\n"
    with pytest.raises(RuntimeError, match="isn't callable"):
        run_native(source, script)


def test_cpython_without_numpy_runs_on_lists_too(source):
    assert output([sys.executable, "-SEBc", FOLD], cwd=source) == "[1.0, 2.0]\n"


@pytest.mark.sweep
@pytest.mark.parametrize(("ci", "verdict"), [("", "1 skipped"), ("true", "1 failed")])
def test_a_missing_runtime_is_a_skip_except_in_ci(tmp_path, ci, verdict):
    test = "from scripts.runtimes import locate\ndef test(): locate('no_such_runtime')"
    (tmp_path / "test_it.py").write_text(test)
    options = ["-p", "tests.embedded.conftest", "-rs", "test_it.py"]
    environment = {"CI": ci, "PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-c", f"import pytest; pytest.main({options!r})"]
    printed = output(command, cwd=tmp_path, env={**os.environ, **environment})
    assert verdict in printed
    assert "python -m scripts.runtimes" in printed
