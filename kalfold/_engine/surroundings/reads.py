"""What a trace read from its surroundings, as a function that reads it all again."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, cast

# From the functions that a trace began with, its parameters; None if it no longer applies.
Reader = Callable[[Sequence[object]], "tuple[object, ...] | None"]


class Read(NamedTuple):
    """An object of the user's, its variable in the reader, and the route that led to it."""

    value: Any
    name: str
    route: Hashable


class Reads:
    """No expression here may run the user's code, or hold their text: that goes in by `fixed`."""

    def __init__(self) -> None:
        self._lines: dict[str, None] = {}
        self._names: dict[str, str] = {}
        self._scope: dict[str, object] = {}
        self._fixed: dict[int, str] = {}

    def fixed(self, value: object) -> Read:
        """An object that the reader holds itself."""
        name = self._fixed.setdefault(id(value), f"g{len(self._fixed)}")
        self._scope[name] = value
        return Read(value, name, value if type(value) in (str, int) else id(value))

    def root(self, place: int, value: object) -> Read:
        return self.read(value, f"roots[{place}]")

    def read(self, value: object, expression: str, *parts: Read) -> Read:
        """The value, which the expression gives when the parts fill its `{}`s."""
        text = expression.format(*[part.name for part in parts])
        name = self._names.setdefault(text, f"v{len(self._names)}")
        self._lines[f"{name} = {text}"] = None
        return Read(value, name, (expression, *[part.route for part in parts]))

    def attribute(self, owner: Read, name: str) -> Read:
        """An attribute that is built into the owner's type, such as `__code__`."""
        return self.read(getattr(owner.value, name), "{}." + name, owner)

    def unless(self, expression: str, *parts: Read) -> None:
        """The trace holds only while the expression is false."""
        self._lines[f"if {expression.format(*[part.name for part in parts])}: return"] = None

    def same(self, read: Read) -> Read:
        """Hold it to be this very object."""
        fixed = self.fixed(read.value)
        if fixed.name != read.name:
            self.unless("{} is not {}", read, fixed)
        return fixed

    def typed(self, read: Read) -> None:
        self.unless("type({}) is not {}", read, self.fixed(type(read.value)))

    def equal(self, read: Read) -> None:
        """Hold an immutable value to stay as it is. Text tells 0.0 from -0.0, and matches NaN."""
        value = self.fixed(read.value)
        differs = "{0} != {1}" if type(read.value) in (int, str) else "repr({0}) != repr({1})"
        test = f"{{0}} is not {{1}} and (type({{0}}) is not type({{1}}) or {differs})"
        self.unless(test, read, value)

    def entry(self, table: Read, key: object) -> Read | None:
        """An entry of a plain dict or of a class's namespace; None, if it stays absent."""
        if key in table.value:
            return self.read(table.value[key], "{}[{}]", table, self.fixed(key))
        self.unless("{} in {}", self.fixed(key), table)
        return None

    def reader(self, parameters: Sequence[Read]) -> Reader:
        result = "return (" + "".join(f"{read.name}, " for read in parameters) + ")"
        lines = [
            "def read(roots):",
            "    try:",
            *["        " + line for line in (*self._lines, result)],
            "    except (LookupError, AttributeError, TypeError, ValueError):",
            "        return",
        ]
        scope = dict(self._scope)
        exec(compile("\n".join(lines), "<kalfold reads>", "exec"), scope)
        return cast(Reader, scope.pop("read"))
