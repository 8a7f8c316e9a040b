"""`python -m scripts.mpy FOLDER` compiles a board's files to .mpy, with a package.json for them."""

import argparse
import sys
from pathlib import Path

from . import manifest
from .runtimes import ROOT, MissingError, mpy_cross, output


def compile_file(source, target, module, line_numbers=False):
    # Tracebacks show the module's name, which the heap holds anyway.
    options = ["-s", module] + ([] if line_numbers else ["-O3"])
    target.parent.mkdir(parents=True, exist_ok=True)
    output([*mpy_cross(), *options, "-o", target, source])


def build(folder, line_numbers=False):
    compiled = []
    for name in manifest.listed():
        stem = name.removesuffix(".py")
        compiled.append(stem + ".mpy")
        module = stem.removesuffix("/__init__").replace("/", ".")
        compile_file(ROOT / name, folder / compiled[-1], module, line_numbers)
    (folder / "package.json").write_text(manifest.text(compiled), "utf-8")
    return folder


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m scripts.mpy", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--line-numbers", action="store_true", help="keep them for tracebacks")
    arguments = parser.parse_args()
    if arguments.folder.resolve() == ROOT:
        parser.error("the folder must not be the checkout, whose package.json would be replaced")
    try:
        build(arguments.folder, arguments.line_numbers)
    except MissingError as error:
        sys.exit(str(error))
