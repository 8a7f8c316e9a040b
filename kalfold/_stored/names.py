"""The names by which a pickle finds things: public ones today, and internal ones in format 1."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# The modules that format 1 names and that are gone. All that they held is public, but for a
# pusher's class and its function for copying packets, of which only the presence is still read.
_GONE = {
    "_accumulators": "angles compiled ensemble gate integrators jacobian_check linear nonlinear "
    "packets priors regression statistics variational varying",
    "_drivers": "folding stream_extras streams track",
    "_tools": "discretize fit simulate steady",
    "core": "errors",
}
_INTERNAL = {"Pusher": ("kalfold._drivers.pushing", "Pusher"), "snapshot": ("copy", "deepcopy")}
_MODULES = {"kalfold._accumulators"} | {
    f"kalfold.{package}.{name}" for package, names in _GONE.items() for name in names.split()
}


def publish(thing: type, name: str) -> None:
    """Have a pickle name a public function or class as `kalfold.name`, so that it may move."""
    home, thing.__module__ = sys.modules[thing.__module__], "kalfold"
    # doctest passes over what claims another module, unless it is listed here.
    vars(home).setdefault("__test__", {})[name] = thing


class Moved:
    """Imports a module that is gone as one whose attributes are kalfold's."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _found


def _found(name: str) -> object:
    module, name = _INTERNAL.get(name, ("kalfold", name))
    return getattr(import_module(module), name)
