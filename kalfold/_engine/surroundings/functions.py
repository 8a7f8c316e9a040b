"""A user's function, made anew from its code so that it runs among stand-ins."""

from __future__ import annotations

import sys
from collections.abc import Callable
from enum import Enum
from functools import partial
from types import BuiltinMethodType, CellType, FunctionType, MethodType, MethodWrapperType
from typing import Any

import numpy as np

from ..._arrays.desktop.ownership import is_own
from ..._arrays.desktop.tree import holding, is_record
from ..tracer.nested import Proxy, mapped, unwrapped
from ..tracer.protocols import array_function
from ..tracer.recording import trust
from ..tracer.value import Traced
from . import bytecode
from .known import Primitive
from .reads import Read
from .scene import Scene
from .stand_ins import refuse, subject_of
from .subjects import Class, Made, Outside
from .vectorised import method_form

CALLS_USERS = True  # so a switch is the user's even with no frame of theirs, as for f=np.abs
_LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy", "pandas", "polars", "numba"}


class UserFunction(Proxy):
    """A function of the user's, as kalfold's code calls it."""

    def __init__(self, scene: Scene, function: Callable[..., object]) -> None:
        self._kalfold_scene, self._kalfold_function = scene, function

    def __call__(self, /, *args: object, **options: object) -> object:
        scene, function = self._kalfold_scene, self._kalfold_function
        scene.graph.calls.entered()
        args, options = scene.wrapped((args, options))
        with trust(False):
            # A stand-in sees to its own branches.
            local = not subject_of(function) and scene.is_immutable(function)
            result = scene.run(function, args, options) if local else function(*args, **options)
        return for_kalfold(scene, result)

    def _kalfold_is_immutable(self) -> bool:
        return self._kalfold_scene.is_immutable(self._kalfold_function)


def for_kalfold(scene: Scene, value: object) -> Any:
    """What traced code hands to kalfold: containers, arrays, and functions that it can call."""

    def one(item: Any) -> Any:
        if isinstance(item, Traced):
            return item.known("") if item.is_constant and not item.unsure else item
        if isinstance(subject := subject_of(item), Made) and is_record(subject.kind):
            return holding(subject.kind, for_kalfold(scene, subject.fields))
        is_function = type(item) in (Primitive, FunctionType, partial) and not is_own(item)
        return UserFunction(scene, item) if subject or is_function else item

    return mapped(one, unwrapped(value))


class Globals(dict[str, object]):
    """A function's globals and built-ins. Python asks a subclass for each name as it is used."""

    def __init__(self, scene: Scene, real: Read, built_ins: Read) -> None:
        super().__init__(__builtins__={"__import__": scene.imported})
        self.scene, self.real, self.built_ins = scene, real, built_ins

    def __missing__(self, name: str) -> object:
        entry = self.scene.reads.entry
        if found := entry(self.real, name) or entry(self.built_ins, name):
            return self.scene.value(found)
        raise NameError(f"name {name!r} is not defined")


def is_product(thing: Any) -> bool:
    """Whether it is `F.dot` or `F.__matmul__`, for an array F."""
    if type(thing) not in (BuiltinMethodType, MethodWrapperType):
        return False
    return type(thing.__self__) is np.ndarray and thing.__name__ in ("dot", "__matmul__")


class Closure(Outside):
    """A function, bound method or partial."""

    def _field(self, name: str) -> Any:
        return self.scene.value(self.reads.attribute(self.read, name))

    def special(self, name: str, /, *args: Any, **options: Any) -> Any:
        if name != "__call__":
            return super().special(name, *args, **options)
        if self.kind is MethodType:
            return self._field("__func__")(self._field("__self__"), *args, **options)
        if is_product(self.read.value):
            return getattr(self._field("__self__"), self._field("__name__"))(*args, **options)
        if self.kind is partial:
            options = {**self._field("keywords"), **options}
            return self._field("func")(*self._field("args"), *args, **options)
        if self.read.value is np.poly1d.__call__:
            self.reads.same(self.read)
            return array_function(
                np.polyval, (args[0]._kalfold_subject.own("coeffs", None), *args[1:]), options
            )
        if form := method_form(self.scene, self.read.value):
            self.reads.same(self.read)
            return form(*args, **options)
        return self.scene.run(self._twin(), args, options)

    def real(self) -> object:
        """Made anew for each packet, a function that holds nothing is still the same function."""
        function = self.read.value
        if self.kind is MethodType:
            held = ["__func__", "__self__"]
        elif self.kind is FunctionType and not function.__closure__:
            held = ["__code__", "__globals__", "__defaults__", "__kwdefaults__"]
        else:
            return super().real()
        for name in held:
            self.reads.same(self.reads.attribute(self.read, name))
        return function

    def _twin(self) -> FunctionType:
        """The same code, among stand-ins."""
        function, reads, scene = self.read.value, self.reads, self.scene
        code, scope = (
            reads.same(reads.attribute(self.read, n)) for n in ("__code__", "__globals__")
        )
        module = str(dict.get(scope.value, "__name__"))
        if module.partition(".")[0] in _LIBRARIES or type(scope.value) is not dict:
            reason = f"it calls {function.__qualname__} of {module}, which is a library's code"
            (scene.graph.leave if module in ("logging", "warnings") else refuse)(reason)
        body, first = code.value, code.value.co_firstlineno
        body = body if scene.graph.stands_alone else bytecode.unhandled(body, first)
        if body is not code.value:
            scene.graph.handles = True
            scene.graph.detours += 1
        names = Globals(scene, scope, reads.fixed(function.__builtins__))
        for line, reason, name in bytecode.findings(body, first):
            subject = subject_of(names[name]) if name else None
            if not (isinstance(subject, Class) and issubclass(subject.read.value, Enum)):
                scene.graph.refuse(reason, f"{code.value.co_filename}, line {line}")
        scene.attributes_set |= bytecode.attributes_set(code.value)
        cells = [
            reads.read(cell.cell_contents, f"{{}}.__closure__[{i}].cell_contents", self.read)
            for i, cell in enumerate(function.__closure__ or ())
        ]
        closure = tuple(CellType(scene.value(cell)) for cell in cells)
        defaults = self._field("__defaults__")
        twin = FunctionType(body, names, None, tuple(defaults) if defaults else None, closure)
        if code.value.co_kwonlyargcount:
            twin.__kwdefaults__ = dict(self._field("__kwdefaults__") or {})
        return twin
