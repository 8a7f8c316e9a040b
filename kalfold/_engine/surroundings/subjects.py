"""What a stand-in can stand for: a user's object, class or module, or an object made inside."""

from __future__ import annotations

from abc import ABCMeta
from collections.abc import Sequence
from contextvars import Context
from enum import Enum, EnumMeta
from operator import index
from types import FunctionType, MemberDescriptorType, ModuleType, WrapperDescriptorType
from typing import Any

from ..._arrays.desktop.tree import is_namedtuple
from ..tracer.recording import Again
from .reads import Read
from .scene import Scene
from .stand_ins import MISSING, Subject, refuse

_MOST_ITEMS = 2000
PLAIN_CLASSES = (type, ABCMeta, EnumMeta)


class Outside(Subject):
    """An object of the user's."""

    def __init__(self, scene: Scene, read: Read) -> None:
        super().__init__(scene, type(read.value))
        self.read, self.reads = read, scene.reads
        self.reads.typed(read)

    def label(self) -> str:
        is_function = type(self.read.value) is type(len)
        return self.read.value.__name__ if is_function else super().label()

    def real(self) -> object:
        return self.reads.same(self.read).value

    def slot(self, name: str, member: Read) -> object:
        value = member.value.__get__(self.read.value)
        return self.scene.value(self.reads.read(value, "{}.__get__({})", member, self.read))

    def own(self, name: str, default: Read | None) -> object:
        if not self.kind.__dictoffset__:
            return MISSING
        reads, fields = self.reads, self.reads.attribute(self.read, "__dict__")
        if default:  # one trace serves before and after the instance is given its own
            reads.typed(default)
            value = fields.value.get(name, default.value)
            found = reads.read(value, "{}.get({}, {})", fields, reads.fixed(name), default)
        elif not (found := reads.entry(fields, name)):  # type: ignore[assignment]
            return MISSING
        return self.scene.value(found)

    def _asked(self, method: str, *args: object) -> Read:
        """What the built-in container would answer, whatever a subclass does."""
        function = getattr(self.base, method)
        quick = {"__len__": "len({1})", "__getitem__": "{1}[{2}]", "__contains__": "{2} in {1}"}
        expression = quick[method] if self.kind is self.base else "{}({}" + ", {}" * len(args) + ")"
        parts = self.reads.fixed(function), self.read, *map(self.reads.fixed, args)
        return self.reads.read(function(self.read.value, *args), expression, *parts)

    def size(self) -> int:
        self.reads.equal(size := self._asked("__len__"))
        return int(size.value)

    def item(self, key: Any) -> object:
        if issubclass(self.kind, dict):
            key = self.scene.key(key)
            present = self._asked("__contains__", key)
            return self._item(key) if self.reads.same(present).value else MISSING
        place, base = index(key), self.base
        if -base.__len__(self.read.value) <= place < base.__len__(self.read.value):  # type: ignore[union-attr]
            return self._item(place)
        self.size()
        return MISSING

    def part(self, key: slice) -> Any:
        """The last few of a list are read alone, so that it may grow."""
        is_tail = type(key.start) is int and key.start < 0 and key.stop is key.step is None
        if is_tail and self.base.__len__(self.read.value) >= -key.start:  # type: ignore[union-attr]
            return map(self._item, range(key.start, 0))
        return super().part(key)

    def _item(self, key: object) -> object:
        return self.scene.value(self._asked("__getitem__", key))

    def items(self) -> Any:
        base: Any = self.base
        if base.__len__(self.read.value) > _MOST_ITEMS:
            refuse(f"it goes through over {_MOST_ITEMS} items; an array would compile")
        if not issubclass(base, dict):
            return (tuple if base is tuple else list)(map(self._item, range(self.size())))
        keys = list(base.keys(self.read.value))
        self.reads.unless(
            "list({}({})) != {}", self.reads.fixed(base.keys), self.read, self.reads.fixed(keys)
        )
        return {self.scene.value(self.reads.fixed(key)): self._item(key) for key in keys}


class Made(Subject):
    """An instance that traced code has made, whose methods must run in the stand-in too."""

    def __init__(self, scene: Scene, kind: type, items: Sequence[object] = ()) -> None:
        super().__init__(scene, kind)
        self.fields: dict[str, object] = {}
        self._items, self.is_open = items, False

    def own(self, name: str, default: Read | None) -> object:
        return self.fields.get(name, MISSING)

    def items(self) -> Any:
        return (list if self.base is list else tuple)(self._items)

    def is_immutable(self) -> bool:
        is_fixed = not self.is_open and self.kind not in self.scene.graph.hints.mutable
        return is_fixed and self.scene.is_immutable((*self.fields.values(), *self._items))

    def built_in(self, owner: type, name: str, /, *args: Any) -> object:
        if name != "__setattr__" or self.base:
            return super().built_in(owner, name, *args)
        if not self.is_open and self.kind not in (mutable := self.scene.graph.hints.mutable):
            mutable.add(self.kind)  # so a call that is given one is not run once for each path
            raise Again
        member = self.scene.member(self.kind, args[0])
        if (
            member
            and hasattr(member.value, "__set__")
            and type(member.value) is not MemberDescriptorType
        ):
            refuse(f"it sets the property {args[0]}")
        if not member and not self.kind.__dictoffset__:
            raise AttributeError(f"{self.kind.__name__} has no slot {args[0]}")
        self.fields[args[0]] = args[1]
        return None


class Given(Made):
    """A dataclass among the arguments. It is a copy, so a write to it would be lost."""

    def __init__(self, scene: Scene, kind: type, fields: dict[str, object]) -> None:
        super().__init__(scene, kind)
        self.fields = fields

    built_in = Subject.built_in


class Class(Outside):
    def attribute(self, name: str) -> object:
        kind = self.read.value
        if name == "__name__":
            return self.scene.value(self.reads.attribute(self.read, name))
        if issubclass(kind, Enum) and name in kind.__members__:
            return self.scene.value(self.reads.fixed(kind[name]))
        member = self.scene.member(kind, name)
        if not member or self.kind not in PLAIN_CLASSES:
            refuse(f"it reads {name} from the class {kind.__name__}")
        if type(member.value) is WrapperDescriptorType:  # as in `object.__setattr__(self, ...)`
            owner = self.reads.same(member).value.__objclass__
            return lambda first, *args: first._kalfold_subject.built_in(owner, name, *args)
        return self.scene.described(member, None, kind)

    def unwrapped(self) -> object:
        return self.stand_in

    def special(self, name: str, /, *args: object, **options: object) -> object:
        if name != "__call__":
            return super().special(name, *args, **options)
        kind, scene = self.read.value, self.scene
        if issubclass(kind, BaseException):  # nothing traced can catch it, so any will do
            return ValueError(kind.__name__)
        new = scene.reads.same(scene.member(kind, "__new__"))  # type: ignore[arg-type]
        if is_namedtuple(kind) and kind.__new__.__code__.co_filename == "<string>":
            defaults = scene.value(
                scene.reads.attribute(scene.reads.fixed(kind.__new__), "__defaults__")
            )
            fill = FunctionType(
                kind.__new__.__code__, kind.__new__.__globals__, None, tuple(defaults or ())
            )
            return scene.wrapped(fill(kind, *args, **options))
        if (
            new.value is not object.__new__
            or self.kind not in PLAIN_CLASSES
            or scene.member(kind, "__del__")
        ):
            refuse(f"it makes a {kind.__name__}, which the compiler cannot look inside")
        made = Made(scene, kind)
        made.is_open = True
        made.special("__init__", *args, **options)
        made.is_open = False
        return made.stand_in


class Module(Outside):
    def attribute(self, name: str) -> object:
        module: ModuleType = self.read.value
        if module.__name__ in ("kalfold", "scipy"):  # they load a name when it is first used
            Context().run(getattr, module, name, None)
        found = self.reads.entry(self.reads.fixed(vars(module)), name)
        if not found and self.reads.entry(self.reads.fixed(vars(module)), "__getattr__"):
            refuse(f"it uses {module.__name__}.{name}, which the compiler cannot look inside")
        return (
            self.scene.value(found, module.__name__ in ("math", "cmath", "numpy"))
            if found
            else MISSING
        )


class Super(Subject):
    """What `super()` gives."""

    def __init__(self, after: type, instance: Subject) -> None:
        super().__init__(instance.scene, super)
        self.after, self.instance = after, instance

    def attribute(self, name: str) -> object:
        member = self.scene.member(self.instance.kind, name, self.after)
        return self.instance.bound(name, member) if member else MISSING

    def is_immutable(self) -> bool:
        return self.instance.is_immutable()
