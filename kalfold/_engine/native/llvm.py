"""Load llvmlite, or say why machine code cannot run here."""

from __future__ import annotations

import functools
import os
import re
import struct
import sys
import threading
from types import ModuleType

from ..graph import UntraceableError
from .arrays import layout_is_known

_OLDEST = (0, 45)
_INSTALL = "pip install 'kalfold[fast]' brings"

# A child process must not inherit LLVM in the middle of another thread's work.
lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
    )


@functools.cache
def _loaded() -> ModuleType | str:
    if struct.calcsize("P") != 8:
        return "machine code needs a 64-bit Python"
    if not layout_is_known():
        return "this numpy lays out its arrays in a way that kalfold does not know"
    try:
        import llvmlite

        if tuple(map(int, re.findall(r"\d+", llvmlite.__version__)[:2])) < _OLDEST:
            return f"llvmlite {llvmlite.__version__} is too old; {_INSTALL} a newer one"
        from llvmlite import binding
    except ImportError:
        return f"llvmlite is not installed; {_INSTALL} it"
    except OSError as error:
        return f"llvmlite could not be loaded: {error}"
    try:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
    except RuntimeError as error:
        return f"llvmlite could not be started: {error}"
    module: ModuleType = binding
    return module


def versions() -> tuple[object, ...]:
    return sys.modules["llvmlite"].__version__, binding().llvm_version_info


def is_loaded() -> bool:
    return bool(_loaded.cache_info().currsize)


@functools.cache
def why_unavailable() -> str | None:
    with lock:
        found = _loaded()
    return found if isinstance(found, str) else _why_denied(found)


def _why_denied(binding: ModuleType) -> str | None:
    try:
        binding.check_jit_execution()
    except OSError:
        return "this system denies executable memory, as MemoryDenyWriteExecute and SELinux can"
    return None


def require_executable_memory() -> None:
    """Before each compilation, since a process can give up the right to it as it runs."""
    if reason := _why_denied(binding()):
        why_unavailable.cache_clear()
        raise UntraceableError(reason)


def binding() -> ModuleType:
    found = _loaded()
    if isinstance(found, str):
        raise ImportError(found)
    return found
