"""How a nested argument or result appears in a file: as named arrays of real numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from ..._arrays.desktop.tree import Branch, Leaf, Spec, Static, is_record, leaves_of
from ..graph import Shape, UntraceableError
from ..straight.terms import Term

# What to call a value: a name; a tuple, with one for each member; or None, for no preference.
Names = str | tuple["Names", ...] | None


class Field(NamedTuple):
    """A number or array of numpy's `kind` b, i, f or c. Its terms are listed row by row."""

    name: str
    shape: Shape
    kind: str
    terms: list[Term]

    @property
    def real_shape(self) -> Shape:
        """The shape with a last axis for the real and imaginary parts, if it has both."""
        return (*self.shape, 2) if self.kind == "c" else self.shape

    def __str__(self) -> str:
        return self.name + "".join(f"[{size}]" for size in self.shape)


class Struct(NamedTuple):
    """A tuple; or, with `keys`, a dict."""

    keys: tuple[str, ...] | None
    members: list[Layout]

    def __str__(self) -> str:
        if self.keys is None:
            return tupled([str(member) for member in self.members])
        return keyed(self.keys, [str(member) for member in self.members])


Layout = Field | Struct | None


def checked_name(name: object, role: str) -> str:
    """Text of the user's enters a file only through here, so it cannot become code."""
    if type(name) is not str or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise UntraceableError(
            f"{role} is {name!r}, but must be up to 40 ASCII letters, digits and underscores, "
            "starting with a letter"
        )
    return name


def lay_out(spec: Spec, ports: list[list[Term]], names: Names, role: str) -> Layout:
    """The layout of a value that has this spec, and whose leaves hold these terms."""
    supply = iter(ports)

    def walk(part: Spec, path: str, hint: Names) -> Layout:
        path = hint if isinstance(hint, str) else path
        if isinstance(part, Static):
            if part.value is not None:
                raise UntraceableError(
                    f"the {role} holds {part.value!r}, but a file can only take numbers and None"
                )
            return None
        block = _block(part)
        if block and (isinstance(part, Leaf) or part.kind is list):
            terms = [s for port in islice(supply, len(leaves_of(part))) for s in port]
            return Field(path or "value", *block, terms)
        assert isinstance(part, Branch)
        if is_record(part.kind):
            raise UntraceableError(f"the {role} holds a dataclass; a named tuple would export")
        given = part.names or getattr(part.kind, "_fields", ())
        labels = [checked_name(label, f"a key or field of the {role}") for label in given]
        labels = labels or [f"{'' if path else 'item'}{i}" for i in range(len(part.children))]
        hints = hint if isinstance(hint, tuple) else (None,) * len(labels)
        members = [
            walk(child, f"{path}_{label}" if path else label, inner)
            for child, label, inner in zip(part.children, labels, hints, strict=True)
            # An object's settings, unlike its numbers, are already part of the program.
            if part.names is None or part.kind is dict or not isinstance(child, Static)
        ]
        return Struct(part.names if part.kind is dict else None, members)

    layout = walk(spec, "", names)
    taken = [field.name for field in fields(layout)]
    for name in taken:
        if taken.count(name) > 1:
            raise UntraceableError(f"two fields of the {role} would both be called {name}")
    return layout


def _block(spec: Spec) -> tuple[Shape, str] | None:
    """The shape and kind of a leaf, or of nested sequences that make up one array."""
    if isinstance(spec, Leaf):
        return spec.shape, spec.dtype.kind.replace("u", "i")
    if isinstance(spec, Static) or spec.kind not in (list, tuple):
        return None
    blocks = {_block(child) for child in spec.children}
    block = blocks.pop() if len(blocks) == 1 else None
    return block and ((len(spec.children), *block[0]), block[1])


def fields(layout: Layout) -> Iterator[Field]:
    if isinstance(layout, Field):
        yield layout
    elif layout is not None:
        for member in layout.members:
            yield from fields(member)


def tupled(items: list[str]) -> str:
    return f"({', '.join(items)}{',' * (len(items) == 1)})"


def keyed(keys: tuple[str, ...], items: list[str]) -> str:
    return "{" + ", ".join(f'"{key}": {item}' for key, item in zip(keys, items, strict=True)) + "}"


def nested(entries: list[str], shape: Shape, join: Callable[[list[str]], str]) -> str:
    """An array's entries, with `join` making a row of each axis."""
    if not shape:
        return entries[0]
    size = math.prod(shape[1:])
    return join([nested(entries[i * size :][:size], shape[1:], join) for i in range(shape[0])])
