"""One trace's view of its surroundings: what traced code is given for each thing that it reads."""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable, Sequence
from enum import Enum
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, NoReturn

import numpy as np

from ..graph import LARGEST_ARRAY, Node
from ..program import Port
from ..tracer.paths import explore
from ..tracer.recording import Recording, trust
from ..tracer.value import Traced, TracedArray, Veiled, lift, make, mapped, node_type, unveiled
from ..tree import NUMBER_TYPES, Leaf, flatten, is_namedtuple, is_numeric
from . import bytecode
from .known import Known, is_own, library_form
from .reads import Read, Reads
from .stand_ins import (
    MISSING,
    PLAIN_CLASSES,
    Class,
    Made,
    Module,
    Outside,
    StandIn,
    Super,
    refuse,
    subject_of,
)

_CONSTANTS = (type(None), type(Ellipsis), bool, str, bytes, range, np.bool_, np.str_)
_SMALL = 64  # entries; of a larger array, only the part that is indexed is read
_LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy", "pandas", "polars", "numba"}
_WRITTEN_IN_PYTHON, _IMMUTABLE = 1 << 9, 1 << 8  # flags of a class
_OF_ANY_NAMEDTUPLE = {"_make", "_replace", "_asdict", "_fields", "_field_defaults"}


class Scene:
    """With `live`, the floats and arrays that are read become `parameters`; else constants."""

    def __init__(self, graph: Recording, live: bool) -> None:
        self.graph, self.live, self.reads = graph, live, Reads()
        self.parameters: list[tuple[Read, Port]] = []
        self.whole_numbers: dict[Hashable, bytes] = {}  # those that were taken as constants
        self._values: dict[str, Any] = {}
        self._namespaces: dict[type, Read] = {}
        self._built_ins = {
            id(getattr): self._getattr,
            id(hasattr): lambda owner, name: (
                self._getattr(owner, name, MISSING, ...) is not MISSING
            ),
            id(isinstance): self._isinstance,
            id(super): self._super,
            id(type): self._type,
        }

    def value(self, read: Read, literal: bool = False) -> Any:
        """What stands for something read. With `literal`, a Python number is a constant."""
        if read.name not in self._values:
            self._values[read.name] = self._new(read, literal)
        return self._values[read.name]

    def _new(self, read: Read, literal: bool) -> Any:
        thing, kind, reads = read.value, type(read.value), self.reads
        if _is_constant(thing) or (literal and kind in NUMBER_TYPES):
            reads.equal(read)
            return thing
        if kind in NUMBER_TYPES or (
            (kind is np.ndarray or kind in np.ScalarType) and is_numeric(np.asarray(thing).dtype)
        ):
            return self._numbers(read)
        if kind is set and _is_constant(frozenset(thing)):
            reads.typed(read)
            reads.unless("{} != {}", read, copy := reads.fixed(frozenset(thing)))
            return copy.value
        form = self._built_ins.get(id(thing)) or library_form(thing)
        if form is not None or is_own(thing):
            reads.same(read)
            own = Known(thing, partial(self._call_own, thing))
            return Known(thing, form) if id(thing) in self._built_ins else form or own  # type: ignore[arg-type]
        if kind is ModuleType or issubclass(kind, (type, Enum)):  # one stand-in, by any route
            if (fixed := reads.same(read)).name != read.name:
                return self.value(fixed)
            subject = Module if kind is ModuleType else Class if issubclass(kind, type) else Outside
            return subject(self, read).stand_in
        if is_own(kind) and not issubclass(kind, BaseException):
            return self._own_object(read)
        outside = (Function if kind in (FunctionType, MethodType, partial) else Outside)(self, read)
        return tuple.__new__(kind, outside.items()) if self._is_bare(kind) else outside.stand_in

    def _numbers(self, read: Read) -> Any:
        thing, hints = read.value, self.graph.hints
        leaf: Any = flatten(thing)[0]
        self.reads.typed(read)
        if leaf.kind is np.ndarray:
            shape, dtype = map(self.reads.fixed, leaf[1:])
            self.reads.unless("{0}.shape != {1} or {0}.dtype != {2}", read, shape, dtype)
        size, is_whole = np.size(thing), leaf.dtype.kind in "biu"
        is_steady = is_whole and size <= _SMALL and read.route not in hints.loose
        if self.live and size and not is_steady and read.route not in hints.pinned:
            return self._parameter(read, leaf)
        if leaf.kind is not np.ndarray:
            self.reads.equal(read)
        elif size > LARGEST_ARRAY:
            refuse(f"it needs all {size} entries of an array as constants")
        else:
            thing = thing.copy()  # another thread may be writing to it
            self.reads.unless("{}.tobytes() != {}", read, self.reads.fixed(thing.tobytes()))
        if is_steady:
            self.whole_numbers[read.route] = repr(thing).encode()
        return _borrowed(lift(thing).parts, leaf) if leaf.kind is np.ndarray else thing

    def _parameter(self, read: Read, leaf: Leaf) -> Traced:
        parts = []
        for _ in range(2 if leaf.dtype.kind == "c" else 1):
            parts.append(node := self.graph.fresh("input", (), (), node_type(leaf.dtype)))
            node.shape = leaf.shape  # a table that is only looked up in may be of any size
            self.graph.reads[node] = read.route
        self.parameters.append((read, Port(leaf, tuple(parts))))
        if leaf.kind is not np.ndarray:
            return make(parts, leaf.dtype, leaf.kind in NUMBER_TYPES)

        def part(key: int) -> Any:
            found = self.reads.read(read.value[key], "{}[{}]", read, self.reads.fixed(key))
            return self.value(found)

        return _borrowed(parts, leaf, part if read.value.size > _SMALL else None)

    def _own_object(self, read: Read) -> object:
        """One of kalfold's objects, rebuilt round stand-ins. Its methods then run as they are."""
        kind, reads = type(read.value), self.reads
        if issubclass(kind, tuple):
            return tuple.__new__(kind, self.for_kalfold(Outside(self, read).items()))
        reads.typed(read)
        fields, built = reads.attribute(read, "__dict__"), object.__new__(kind)  # type: Read, Any
        hides = hasattr(kind, "_holds_arrays")
        for name in [name for name in fields.value if not (hides and name[0] == "_")]:
            field = self.value(reads.entry(fields, name), literal=True)  # type: ignore[arg-type]
            vars(built)[name] = self.for_kalfold(field)
        return built

    def member(self, kind: type, name: str, after: type | None = None) -> Read | None:
        """A class's member, as it is stored."""
        order = kind.__mro__
        for base in order[order.index(after) + 1 :] if after else order:
            if base.__flags__ & (_WRITTEN_IN_PYTHON | _IMMUTABLE) != _WRITTEN_IN_PYTHON:
                if name in vars(base):
                    return self.reads.fixed(vars(base)[name])
            else:
                self.reads.unless(
                    "{}.__mro__ is not {}", self.reads.fixed(kind), self.reads.fixed(order)
                )
                if found := self.reads.entry(self._namespace(base), name):
                    return found
        return None

    def _namespace(self, kind: type) -> Read:
        if kind not in self._namespaces:
            self._namespaces[kind] = self.reads.fixed(vars(kind))
        return self._namespaces[kind]

    def described(self, member: Read, instance: object, kind: type) -> Any:
        """A class's member as an attribute of the instance; or of the class, if that is None."""
        what = type(member.value)
        if what in (staticmethod, classmethod):
            self.reads.typed(member)
            function = self.value(self.reads.attribute(member, "__func__"))
            return (
                function
                if what is staticmethod
                else partial(function, self.value(self.reads.fixed(kind)))
            )
        if what is FunctionType and instance is not None:  # even kalfold's, in a user's subclass
            return partial(Function(self, member).stand_in, instance)
        found = self.value(member)
        if (descriptor := subject_of(found)) and self.member(what, "__get__"):
            return descriptor.special("__get__", instance, self.value(self.reads.fixed(kind)))
        return found

    def _is_bare(self, kind: type) -> bool:
        """Whether it is a named tuple with nothing added, so that a real one leads nowhere."""
        if not is_namedtuple(kind):
            return False
        usual = _OF_ANY_NAMEDTUPLE.union(kind._fields)  # type: ignore[attr-defined]
        for base in [base for base in kind.__mro__ if base not in (tuple, object)]:
            for name, member in vars(base).items():
                is_users = (
                    isinstance(member, FunctionType)
                    and member.__globals__["__name__"] != "collections"
                )
                if name not in usual and (is_users or name[:2] != "__"):
                    return False
        return True

    def key(self, value: Any) -> object:
        """A key to look up in a real dict, which runs none of the user's code."""
        key = mapped(self.real, unveiled(value))
        parts = key if type(key) is tuple else (key,)
        for part in parts:
            by_identity = type(part).__hash__ is object.__hash__ or isinstance(part, Enum)
            if not (by_identity or _is_constant(part) or isinstance(part, int | float | np.number)):
                refuse(f"it uses a {type(part).__name__} as a key")
        return key

    def real(self, value: Any) -> object:
        """The user's own object, for something that traced code holds."""
        if subject := subject_of(value):
            return subject.real()
        if isinstance(value, Entry):
            return self.real(value._kalfold_function)
        if isinstance(value, Known):
            return value._kalfold_real
        if isinstance(value, Traced):
            return value.known("it compares a value with an object")
        if type(value) is FunctionType and isinstance(value.__globals__, Globals):
            if not (value.__closure__ or value.__defaults__ or value.__kwdefaults__):
                return FunctionType(value.__code__, value.__globals__.real.value)
        elif not callable(value) or is_own(value) or library_form(value) is value:
            return value
        return refuse("its result holds a function that it has made")

    def veiled(self, value: Any) -> Any:
        """What kalfold hands to traced code, with no way from it to a real class of the user's."""
        kind = type(value)
        if kind not in (tuple, list, dict) and not is_namedtuple(kind):
            return value
        places = list(value) if kind is dict else range(len(value))
        items = [self.veiled(value[place]) for place in places]
        if is_namedtuple(kind) and not is_own(kind) and not self._is_bare(kind):
            return Made(self, kind, items).stand_in
        if all(item is value[place] for item, place in zip(items, places, strict=True)):
            return value  # itself, so that a write to it is seen
        if kind in (list, dict):
            refuse("it is given a named tuple that has methods, inside a list or dict")
        return tuple.__new__(kind, items)

    def for_kalfold(self, value: Any) -> Any:
        """What traced code hands to kalfold: containers, arrays, and functions that it can call."""

        def one(item: Any) -> Any:
            if isinstance(item, Traced):
                return item.known("") if item.is_constant and not item.unsure else item
            is_function = type(item) in (StandIn, Known, FunctionType, partial) and not is_own(item)
            return Entry(self, item) if is_function else item

        return mapped(one, unveiled(value))

    def _call_own(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        return self.veiled(function(*self.for_kalfold(args), **self.for_kalfold(options)))

    def is_settled(self, value: Any, depth: int = 0) -> bool:
        """Whether a call that is given this can be made again: it can change nothing but arrays."""
        kind = type(value)
        if subject := subject_of(value):
            return subject.is_settled()
        if kind is Entry:
            return self.is_settled(value._kalfold_function, depth)
        if kind is partial:
            value = value.func, *value.args, *value.keywords.values()
        elif kind is FunctionType and not bytecode.rebinds_outer(value.__code__):
            try:
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
            except ValueError:  # a variable that is not yet set
                return False
            value = *cells, *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()
        if isinstance(value, tuple):
            return depth < 8 and all(self.is_settled(item, depth + 1) for item in value)
        return (
            _is_constant(value)
            or is_own(kind)
            or isinstance(value, (Traced, Known, np.generic, *NUMBER_TYPES))
        )

    def run(self, function: Callable[..., Any], args: Any, options: Any) -> Any:
        """Call it, and keep its branches from the caller if it can be run once for each."""
        if self.is_settled((*args, *options.values())):
            return explore(lambda: function(*args, **options))
        return function(*args, **options)

    def imported(self, name: str, _: object, __: object, names: object, level: int) -> Any:
        """`__import__`, for what has been imported before."""
        modules = self.reads.fixed(sys.modules)
        if level or not self.reads.entry(modules, name):
            refuse(f"it imports {name}")
        return self.value(self.reads.entry(modules, name if names else name.partition(".")[0]))  # type: ignore[arg-type]

    def _getattr(self, owner: object, name: str, *default: object) -> Any:
        subject = subject_of(owner)
        if subject is None or name.startswith("__"):
            refuse(f"it asks whether a value has {name}")
        found = subject.attribute(name)
        return found if found is not MISSING else default[0] if default else getattr(owner, name)

    def _kind(self, value: Any) -> type:
        if subject := subject_of(value):
            return subject.kind
        if isinstance(value, Traced) and (value.shape or value.weak):
            return value.spec.kind
        if isinstance(value, Traced | Veiled | partial | frozenset):  # it stands for several types
            refuse("it asks what type a value has")
        return type(value)

    def _type(self, value: object) -> Any:
        return self.value(self.reads.fixed(self._kind(value)))

    def _isinstance(self, value: object, kinds: Any) -> bool:
        def real(kind: Any) -> object:
            kind = kind if type(kind) in PLAIN_CLASSES else self.real(kind)
            return kind if type(kind) in PLAIN_CLASSES else refuse("it asks what type a value has")

        return issubclass(self._kind(value), mapped(real, unveiled(kinds)))

    def _super(self, *args: object) -> object:
        if not args:
            frame = sys._getframe(2)  # past `Known`
            args = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        instance = subject_of(args[1])
        if instance is None or isinstance(instance, Class):
            refuse("it uses super() on a class")
        return Super(self.real(args[0]), instance).stand_in  # type: ignore[arg-type]


def _is_constant(thing: object) -> bool:
    if type(thing) is slice:
        return all(type(n) in (int, type(None)) for n in (thing.start, thing.stop, thing.step))
    if type(thing) is frozenset:
        return all(type(member) is int or _is_constant(member) for member in thing)
    return type(thing) in _CONSTANTS or issubclass(type(thing), np.dtype)


def _borrowed(
    parts: Sequence[Node], leaf: Leaf, part: Callable[[int], Any] | None = None
) -> Traced:
    dtype = make(parts, leaf.dtype).dtype  # which may be narrower, for export
    return Borrowed(parts, dtype, part) if leaf.shape else _BorrowedNumber(parts, dtype)


class _BorrowedNumber(Traced):
    """An array with no axes, which unlike a number would change in place."""

    def __iadd__(self, _: object) -> NoReturn:
        refuse("it changes an array outside itself")

    __isub__ = __imul__ = __itruediv__ = __ifloordiv__ = __imod__ = __ipow__ = __iadd__


class Borrowed(TracedArray):
    """An array of the user's. With `part`, what a whole number picks from it is read on its own."""

    def __init__(self, parts: Any, dtype: np.dtype[Any], part: Callable[[Any], Any] | None) -> None:
        super().__init__(parts, dtype)
        self._kalfold_part, self.born = part, 0

    def __getitem__(self, key: Any) -> Traced:
        first, *rest = key if type(key) is tuple and key else (key,)
        if self._kalfold_part and type(first) is int:
            found: Traced = self._kalfold_part(first)
            return found[tuple(rest)] if rest else found  # type: ignore[index]
        return super().__getitem__(key)

    def overwrite(self, parts: Any) -> None:
        refuse("it changes an array outside itself")


class Entry(Veiled):
    """A function of the user's, as kalfold's code calls it."""

    def __init__(self, scene: Scene, function: Callable[..., Any]) -> None:
        self._kalfold_scene, self._kalfold_function = scene, function

    def __call__(self, /, *args: Any, **options: Any) -> Any:
        scene, function = self._kalfold_scene, self._kalfold_function
        scene.graph.calls.entered()
        args, options = scene.veiled((args, options))
        with trust(False):
            local = scene.is_settled(function)
            result = scene.run(function, args, options) if local else function(*args, **options)
        return scene.for_kalfold(result)


class Globals(dict[str, Any]):
    """A function's globals and built-ins. Python asks a subclass for each name as it is used."""

    def __init__(self, scene: Scene, real: Read, built_ins: Read) -> None:
        super().__init__(__builtins__={"__import__": scene.imported})
        self.scene, self.real, self.built_ins = scene, real, built_ins

    def __missing__(self, name: str) -> Any:
        entry = self.scene.reads.entry
        if found := entry(self.real, name) or entry(self.built_ins, name):
            return self.scene.value(found)
        raise NameError(f"name {name!r} is not defined")


class Function(Outside):
    """A function, bound method or partial."""

    def _field(self, name: str) -> Any:
        return self.scene.value(self.reads.attribute(self.read, name))

    def special(self, name: str, /, *args: Any, **options: Any) -> Any:
        if name != "__call__":
            return super().special(name, *args, **options)
        if self.kind is MethodType:
            return self._field("__func__")(self._field("__self__"), *args, **options)
        if self.kind is partial:
            options = {**self._field("keywords"), **options}
            return self._field("func")(*self._field("args"), *args, **options)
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
            refuse(f"it calls {function.__qualname__} of {module}, which is a library's code")
        names = Globals(scene, scope, reads.fixed(function.__builtins__))
        for line, reason, name in bytecode.findings(code.value, code.value.co_firstlineno):
            subject = subject_of(names[name]) if name else None
            if not (isinstance(subject, Class) and issubclass(subject.read.value, Enum)):
                scene.graph.refuse(reason, f"{code.value.co_filename}, line {line}")
        cells = [
            reads.read(cell.cell_contents, f"{{}}.__closure__[{i}].cell_contents", self.read)
            for i, cell in enumerate(function.__closure__ or ())
        ]
        closure = tuple(CellType(scene.value(cell)) for cell in cells)
        defaults = self._field("__defaults__")
        twin = FunctionType(code.value, names, None, tuple(defaults) if defaults else None, closure)
        if code.value.co_kwonlyargcount:
            twin.__kwdefaults__ = dict(self._field("__kwdefaults__") or {})
        return twin
