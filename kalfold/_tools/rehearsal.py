"""Run a script as a float32 board would: on the board's own code, with every operation rounded.

Each module outside the standard library is rewritten as it loads, and so is text that one of them
gives to `exec`. This takes over the interpreter, so it is only for `python -m kalfold --float32`.
"""

from __future__ import annotations

import ast
import builtins
import operator
import sys
from array import array
from collections.abc import Callable, Iterable
from copy import copy
from functools import partial, reduce
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

_OPERATORS = dict(
    zip(
        (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
        "add sub mul truediv floordiv mod pow".split(),
    )
)


def _rounded(value: Any) -> Any:
    if type(value) is float:
        return array("f", (value,))[0]
    return complex(*array("f", (value.real, value.imag))) if type(value) is complex else value


def _operate(operation: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    if (type(a), type(b)) in ((float, float), (float, int), (int, float)):
        a, b = array("f", (a, b))  # a whole number too becomes a float32 before it meets one
    return _rounded(operation(a, b))


def _sum(values: Iterable[Any], start: Any = 0) -> Any:
    return reduce(partial(_operate, operator.add), values, start)


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name("float32 " + name, ast.Load()), list(arguments), [])


class _Rounding(ast.NodeTransformer):
    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.pattern):  # which takes only plain literals
            return node
        self.generic_visit(node)
        if isinstance(node, ast.AugAssign) and type(node.op) in _OPERATORS:
            return [ast.copy_location(line, node) for line in _in_place(node)]
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return ast.copy_location(_call(_OPERATORS[type(node.op)], node.left, node.right), node)
        if (
            isinstance(node, ast.Call)
            or (isinstance(node, ast.Constant) and isinstance(node.value, float | complex))
            or (isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Load))
        ):
            return ast.copy_location(_call("rounded", node), node)
        return node


def _in_place(node: ast.AugAssign) -> list[ast.stmt]:
    """`a[i] += b` as plain assignments, which work out a and i once."""
    target, lines = node.target, list[ast.stmt]()
    for field in {"value", "slice"} & set(target._fields):
        lines.append(
            ast.Assign([ast.Name("float32 " + field, ast.Store())], getattr(target, field))
        )
        setattr(target, field, ast.Name("float32 " + field, ast.Load()))
    old = copy(target)
    old.ctx = ast.Load()
    return [*lines, ast.Assign([target], _call("i" + _OPERATORS[type(node.op)], old, node.value))]


def _exec(code: Any, scope: Any = None, local: Any = None, name: str = "<string>") -> None:
    if scope is None:
        scope, local = sys._getframe(1).f_globals, sys._getframe(1).f_locals
    if isinstance(code, str | bytes):
        tree = ast.fix_missing_locations(_Rounding().visit(ast.parse(code, name)))
        code = compile(tree, name, "exec", dont_inherit=True)
    scope["__builtins__"] = _BUILTINS
    exec(code, scope, local)


_BUILTINS = vars(builtins) | {"float32 rounded": _rounded, "sum": _sum, "exec": _exec}
_BUILTINS |= {
    "float32 " + prefix + name: partial(_operate, getattr(operator, prefix + name))
    for name in _OPERATORS.values()
    for prefix in ("", "i")
}


class _Importer(SourceFileLoader):
    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: object = None) -> ModuleSpec | None:
        is_standard = name.partition(".")[0] in sys.stdlib_module_names
        spec = None if is_standard else PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = cls(name, spec.loader.path)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        _exec(self.get_data(self.path), vars(module), name=self.path)


def rehearse(script: str, arguments: list[str]) -> None:
    """Run the script as `__main__`, with no numpy, so that kalfold loads as it does on a board."""
    for name in [name for name in sys.modules if name.partition(".")[0] == "kalfold"]:
        del sys.modules[name]
    sys.modules["numpy"] = None  # type: ignore[assignment]
    sys.meta_path.insert(0, _Importer)
    sys.path[:0] = str(Path(script).parent), str(Path(__file__).parents[2])
    sys.argv[:] = script, *arguments
    _exec(Path(script).read_bytes(), {"__name__": "__main__", "__file__": script}, name=script)
