"""The built-in functions that ask what an object is, answered for the real one."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Callable
from functools import partial
from numbers import Number
from typing import Any

import numpy as np

from ..tracer.nested import Proxy, mapped, unwrapped
from ..tracer.value import Traced
from .scene import Scene
from .stand_ins import MISSING, refuse, subject_of
from .subjects import PLAIN_CLASSES, Class, Super


def _getattr(_: Scene, owner: object, name: str, *default: object) -> object:
    subject = subject_of(owner)
    if subject is None or name.startswith("__"):
        refuse(f"it asks whether a value has {name}")
    found = subject.attribute(name)
    return found if found is not MISSING else default[0] if default else getattr(owner, name)


def _kind(value: object) -> type:
    if subject := subject_of(value):
        return subject.kind
    if isinstance(value, Traced) and (value.shape or value.weak):
        return value.spec.kind
    if isinstance(value, Traced | Proxy | partial | frozenset):  # it stands for several types
        refuse("it asks what type a value has")
    return type(value)


def _type(scene: Scene, value: object) -> Any:
    return scene.value(scene.reads.fixed(_kind(value)))


def _isinstance(scene: Scene, value: object, kinds: object) -> bool:
    def real(kind: object) -> object:
        kind = kind if type(kind) in PLAIN_CLASSES else scene.real(kind)
        return kind if type(kind) in PLAIN_CLASSES else refuse("it asks what type a value has")

    return issubclass(_kind(value), mapped(real, unwrapped(kinds)))


def _super(scene: Scene, *args: object) -> object:
    if not args:
        frame = sys._getframe(2)  # past `Primitive`
        args = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
    instance = subject_of(args[1])
    if instance is None or isinstance(instance, Class):
        refuse("it uses super() on a class")
    return Super(scene.real(args[0]), instance).stand_in  # type: ignore[arg-type]


def _hasattr(scene: Scene, owner: object, name: str) -> bool:
    if isinstance(owner, Traced):
        return hasattr(_kind(owner), name)
    return _getattr(scene, owner, name, MISSING) is not MISSING


def _isscalar(_: Scene, value: object) -> bool:
    return issubclass(_kind(value), (*np.ScalarType, Number))


def _callable(scene: Scene, value: object) -> bool:
    subject = subject_of(value)
    return bool(scene.member(subject.kind, "__call__")) if subject else callable(value)


def _replace(scene: Scene, instance: object, /, **changes: object) -> object:
    names = [field.name for field in dataclasses.fields(_kind(instance)) if field.init]
    kept = {name: getattr(instance, name) for name in names if name not in changes}
    return _type(scene, instance)(**kept, **changes)


# Each takes the scene first.
QUESTIONS: dict[int, Callable[..., object]] = {
    id(getattr): _getattr,
    id(hasattr): _hasattr,
    id(isinstance): _isinstance,
    id(callable): _callable,
    id(dataclasses.replace): _replace,
    id(super): _super,
    id(type): _type,
    id(np.isscalar): _isscalar,
}
