"""The stand-in for an object, which looks up attributes and items as Python does."""

from __future__ import annotations

from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Sequence
from enum import Enum
from functools import partial
from types import (
    FunctionType,
    MemberDescriptorType,
    MethodDescriptorType,
    SimpleNamespace,
    WrapperDescriptorType,
)
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._arrays.desktop.tree import NUMBER_TYPES, is_namedtuple
from ..tracer.nested import Proxy, unwrapped
from ..tracer.paths import is_plain_real
from ..tracer.recording import current
from ..tracer.value import Traced, lift, make
from .reads import Read
from .scene import Scene

MISSING: Any = object()
_CONTAINERS = (OrderedDict, dict, list, tuple, deque)
_PLAIN_LOOKUP = (object, SimpleNamespace, FunctionType, defaultdict, int, str, *_CONTAINERS)
_OPERATORS = "add sub mul matmul truediv floordiv mod pow and or".split()
_COMPARISONS = [f"__{name}__" for name in "eq ne lt le gt ge".split()]
_BINARY = [*_COMPARISONS, *[f"__{side}{name}__" for name in _OPERATORS for side in ("", "r")]]
_OTHERS = [f"__{n}__" for n in "getitem len iter reversed contains hash index neg abs".split()]
_READ_ONLY = {*_BINARY, *_OTHERS, "copy", "index", "count", "keys", "values", "items", "get"}
_MATCHES_SEQUENCE = 1 << 5  # a flag of a class
_IN_C: tuple[type, ...] = (WrapperDescriptorType, MethodDescriptorType, type({}.get))


class _Pair(NamedTuple):
    first: int


_FIELD = type(vars(_Pair)["first"])


def refuse(reason: str) -> NoReturn:
    current().refuse(reason)


class StandIn(Proxy):
    """What traced code holds. It has nothing of its own, and asks its `Subject` for everything."""

    __slots__ = ("_kalfold_subject",)
    _kalfold_subject: Subject
    __array_priority__ = 100.0

    def __getattribute__(self, name: str) -> object:
        if name.startswith("_kalfold") or name == "__class__":
            return object.__getattribute__(self, name)
        is_probe = name.startswith("__array")
        found = MISSING if is_probe else self._kalfold_subject.attribute(name)
        if found is MISSING:
            raise AttributeError(f"{self._kalfold_subject.kind.__name__} has no attribute {name}")
        return found

    def __call__(self, /, *args: object, **options: object) -> object:
        return self._kalfold_subject.special("__call__", *args, **options)

    def __setattr__(self, name: str, value: object) -> None:
        self._kalfold_subject.special("__setattr__", name, value)

    def __setitem__(self, *_: object) -> None:
        refuse("it changes something outside itself")

    __delitem__ = __iadd__ = __isub__ = __imul__ = __itruediv__ = __ior__ = __setitem__

    def __bool__(self) -> bool:
        return self._kalfold_subject.truth()

    def __repr__(self) -> str:
        current().made_text = True
        return "<stand-in>"

    def _kalfold_is_immutable(self) -> bool:
        return self._kalfold_subject.is_immutable()

    def _kalfold_unwrapped(self) -> object:
        return self._kalfold_subject.unwrapped()


def _forwarded(name: str) -> Callable[..., object]:
    return lambda self, /, *args, **options: self._kalfold_subject.special(name, *args, **options)


for _name in (*_BINARY, *_OTHERS):
    setattr(StandIn, _name, _forwarded(_name))


@Sequence.register
class _SequenceStandIn(StandIn):
    """`match` asks the class whether a value is a sequence."""

    __slots__ = ()


def subject_of(value: Any) -> Subject | None:
    return value._kalfold_subject if issubclass(type(value), StandIn) else None


class Subject:
    """An instance of `kind`. Subclasses say where its own attributes and items are."""

    def __init__(self, scene: Scene, kind: type) -> None:
        self.scene, self.kind = scene, kind
        self.base = next((base for base in _CONTAINERS if issubclass(kind, base)), None)
        self.stand_in = _SequenceStandIn() if kind.__flags__ & _MATCHES_SEQUENCE else StandIn()
        object.__setattr__(self.stand_in, "_kalfold_subject", self)

    def own(self, name: str, default: Read | None) -> object:
        """Its own attribute; or, if it has none, MISSING or its class's `default`."""
        return MISSING

    def slot(self, name: str, member: Read) -> object:
        return self.own(name, None)

    def items(self) -> Any:
        """A new plain container of what it holds."""
        raise NotImplementedError

    def size(self) -> int:
        return len(self.items())

    def part(self, key: slice) -> Any:
        return self.items()[key]

    def item(self, key: object) -> object:
        """The item, or MISSING."""
        try:
            return self.items()[key]
        except LookupError:
            return MISSING

    def real(self) -> object:
        """The object itself, which the trace then depends on."""
        refuse(f"it needs the {self.kind.__name__} itself, which it has made")

    def is_immutable(self) -> bool:
        """Whether traced code cannot change it."""
        return True

    def unwrapped(self) -> object:
        if self.kind in (list, tuple, dict, OrderedDict, deque):
            return unwrapped(self.items())
        if is_namedtuple(self.kind):
            return tuple.__new__(self.kind, unwrapped(self.items()))
        return self.stand_in

    def attribute(self, name: str) -> object:
        lookup = self.scene.member(self.kind, "__getattribute__")
        if not lookup or getattr(lookup.value, "__objclass__", None) not in _PLAIN_LOOKUP:
            refuse(f"it reads {name} from a {self.kind.__name__}, which has its own way to find it")
        if issubclass(self.kind, Enum) and name in ("name", "value"):
            name = f"_{name}_"
        member = self.scene.member(self.kind, name)
        overrides = member and any(
            hasattr(type(member.value), m) for m in ("__set__", "__delete__")
        )
        is_default = member and not hasattr(type(member.value), "__get__")
        found = MISSING if overrides else self.own(name, member if is_default else None)
        if found is MISSING and member:
            found = self.bound(name, member)
        if found is MISSING and (fallback := self.scene.member(self.kind, "__getattr__")):
            return self.bound("__getattr__", fallback)(name)
        return found

    def bound(self, name: str, member: Read) -> Any:
        """A member of its class, as seen from this instance."""
        scene, kind = self.scene, type(member.value)
        if kind in (property, MemberDescriptorType, _FIELD, *_IN_C):
            member = scene.reads.same(member)
        if kind is property:
            return scene.value(scene.reads.fixed(member.value.fget))(self.stand_in)
        if kind is MemberDescriptorType:
            return self.slot(name, member)
        if kind is _FIELD:
            return self.item(member.value.__reduce__()[1][0])
        if kind in _IN_C and hasattr(member.value, "__objclass__"):
            return partial(self.built_in, member.value.__objclass__, name)
        return scene.described(member, self.stand_in, self.kind)

    def special(self, name: str, /, *args: object, **options: object) -> object:
        member = self.scene.member(self.kind, name)
        if member:
            return self.bound(name, member)(*args, **options)
        if name == "__radd__" and self.kind in (list, tuple):
            return args[0] + self.items()
        if name in _BINARY:
            return NotImplemented
        refuse(f"it uses a {self.kind.__name__}, which has no {name}")

    def truth(self) -> bool:
        for name in "__bool__", "__len__":
            if self.scene.member(self.kind, name):
                return bool(self.special(name))
        return True

    def built_in(self, owner: type, name: str, /, *args: object) -> object:
        """A method that is written in C."""
        if self.base is not None and issubclass(owner, _CONTAINERS) and name in _READ_ONLY:
            return self._of_container(name, *args)
        if name == "__init__" and owner is object and not args:
            return None
        if name in ("__eq__", "__ne__", "__hash__") and owner in (object, int, str):
            return getattr(owner, name)(self.real(), *[self.scene.real(arg) for arg in args])
        if name == "__index__" and owner is int:
            return int.__index__(self.real())  # type: ignore[arg-type]
        if name == "__setattr__":
            refuse(f"it changes something outside itself: {args[0]}")
        if self.base is not None:
            refuse(f"it may change something outside itself, with {name}")
        refuse(f"it uses {self.label()}, which the compiler cannot look inside")

    def label(self) -> str:
        return f"a {self.kind.__name__}"

    def _of_container(self, name: str, *args: object) -> object:
        is_map, key = issubclass(self.kind, dict), unwrapped(args[0]) if args else None
        if name == "__len__":
            return self.size()
        if name == "__getitem__" and isinstance(key, Traced):
            return self._picked(key)
        if name == "__getitem__" and isinstance(key, slice) and self.base in (list, tuple):
            return self.base(self.part(key))
        if name == "__getitem__" and not isinstance(key, slice):
            if (found := self.item(key)) is MISSING:
                raise (KeyError if is_map else IndexError)(key)
            return found
        if is_map and name in ("get", "__contains__") and not isinstance(key, Traced):
            found = self.item(key)
            default = args[1] if len(args) > 1 else None
            return (
                (default if found is MISSING else found) if name == "get" else found is not MISSING
            )
        if is_map and name == "__contains__":
            return key in list(self.items())
        others = [
            s.items() if (s := subject_of(a)) and s.base and name in _BINARY else a for a in args
        ]
        return getattr(self.items(), name)(*others)

    def _picked(self, key: object) -> object:
        items = self.items()
        if not isinstance(items, dict):
            return self._one_of(items, key)
        if not items or not all(isinstance(each, int | np.integer) for each in items):
            return items[key]
        matches = key == np.array(list(items))
        lift(np.any(matches))._required("a key is missing")
        return self._one_of(list(items.values()), np.sum(matches * np.arange(len(items))))

    def _one_of(self, options: Sequence[Any], place: object) -> object:
        """`options[place]`: from tables, if the options are alike; else by a path for each."""
        subjects = [subject_of(option) for option in options]
        kinds = {s.kind if s else type(o) for s, o in zip(subjects, options, strict=True)}
        if all(issubclass(kind, (Traced, np.number, *NUMBER_TYPES)) for kind in kinds):
            specs = {lift(option).spec for option in options}
            if len(specs) == 1 or all(is_plain_real(lift(option)) for option in options):
                entry = lift(options)[place]
                if len(specs) > 1:
                    return make(entry.parts, entry.dtype, unsure=True)
                return entry.item() if lift(options[0]).weak else entry
        is_row = len(kinds) == 1 and ((kind := kinds.pop()) in (list, tuple) or is_namedtuple(kind))
        if is_row and len(set(map(len, options))) == 1:
            columns = [self._one_of(column, place) for column in zip(*options, strict=True)]
            made = self.scene.made(kind, columns)
            return made if subjects[0] else tuple.__new__(kind, columns)
        place = lift(np.arange(len(options)))[place]
        return next((o for k, o in enumerate(options[:-1]) if place == k), options[-1])
