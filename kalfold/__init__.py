"""Kalman filtering as a functional fold.

The public interface is the names in `__all__`. Every submodule is internal.
"""

import builtins
import sys

__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    """Load each name on first use, so that a board holds only what its script needs."""
    if name == "__all__":
        return __dir__()
    if name.startswith("_"):  # a submodule that is still being imported
        raise AttributeError("module 'kalfold' has no attribute %r" % name)
    from ._arrays import DESKTOP, load
    from ._names import home

    module = home(name)
    if not DESKTOP:  # nor does it hold the table of names
        del home, sys.modules[__name__ + "._names"], globals()["_names"]
    globals()[name] = getattr(load(module), name)
    if DESKTOP:
        from ._stored.names import publish

        publish(globals()[name], name)
    return globals()[name]


def __dir__() -> "list[str]":
    from ._names import offered

    return offered()


def _hasattr(owner: object, name: str, ask=hasattr) -> bool:
    """MicroPython's own, but False for a name that needs a desktop.

    `from kalfold import scan` passes on what `__getattr__` raises, so that must be an ImportError.
    The built-in takes only an AttributeError for no, and no class there can be both.
    """
    try:
        return ask(owner, name)  # type: ignore[no-any-return]
    except ImportError:
        if owner is not sys.modules[__name__]:
            raise
        return False


try:
    if sys.implementation.name == "cpython":
        from ._stored.names import Moved

        sys.meta_path.append(Moved())

        def _restore(
            version: int, name: str, arguments: "dict[str, object]", kind: "int | None"
        ) -> object:
            """Every pickle calls this by name, so it must stay here for good."""
            from ._stored.format import restore

            return restore(version, name, arguments, kind)

    else:
        builtins.hasattr = _hasattr  # type: ignore[assignment]
except (ImportError, AttributeError):  # a board's files have no pickles, and a build may refuse
    pass
