"""`python -m scripts.manifest` rewrites package.json, the list of files that a board needs."""

import ast
import json
import shutil

import kalfold
from kalfold._names import ON_A_BOARD, PORTABLE, entries

from .runtimes import ROOT

# The modules that only a desktop loads, although a portable one names them.
DESKTOP_ONLY = (
    "_arrays.desktop",
    "_engine",
    "_stored",
    "core.desktop",
    "_filters.desktop",
    "_filters.wrappers.joint",
    "_drivers.engines",
    "_drivers.sources",
)


def _file(module):
    stem = ROOT.joinpath(*module.split("."))
    return next((p for p in (stem.with_suffix(".py"), stem / "__init__.py") if p.is_file()), None)


def _named(module):
    """The modules that this one may import as it runs, lazily or not."""
    path = _file(module)
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    yield package
    pending = [ast.parse(path.read_text("utf-8"))]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            pending += node.orelse
            continue
        pending += ast.iter_child_nodes(node)
        if isinstance(node, ast.ImportFrom) and node.level:
            base = ".".join(filter(None, [package.rsplit(".", node.level - 1)[0], node.module]))
            yield base
            yield from (f"{base}.{alias.name}" for alias in node.names)


def needed():
    """The files that the portable names can come to import, relative to the checkout."""
    homes = {
        f"kalfold.{module}" for table in (PORTABLE, ON_A_BOARD) for _, module in entries(table)
    }
    found, pending = set(), ["kalfold", *homes]
    while pending:
        module = pending.pop()
        on_desktop = module.removeprefix("kalfold.").startswith(DESKTOP_ONLY)
        if module not in found and not on_desktop and _file(module):
            found.add(module)
            pending += [module.rpartition(".")[0] or module, *_named(module)]
    return sorted(_file(module).relative_to(ROOT).as_posix() for module in found)


def listed():
    """The files that package.json lists."""
    return [source for _, source in json.loads((ROOT / "package.json").read_text("utf-8"))["urls"]]


def text(files):
    """A package.json for `mip`. Its addresses are relative, so it works wherever it is served."""
    urls = ",\n".join(f"    {json.dumps([name, name])}" for name in files)
    return f'{{\n  "version": "{kalfold.__version__}",\n  "urls": [\n{urls}\n  ]\n}}\n'


def copy(folder):
    """Put the listed files in `folder`, as `mip` would."""
    for name in listed():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(ROOT / name, folder / name)
    return folder


if __name__ == "__main__":
    (ROOT / "package.json").write_text(text(needed()), "utf-8")
