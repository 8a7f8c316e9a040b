"""Load llvmlite if it is needed, or say why machine code cannot run here."""

from __future__ import annotations

import functools
import re
import struct
from types import ModuleType

from .. import disk
from ..graph import UntraceableError
from . import elf
from .arrays import layout_is_known

_OLDEST = (0, 45)
_INSTALL = "pip install 'kalfold[fast]' brings"


@functools.cache
def binding() -> ModuleType:
    try:
        with disk.lock:
            from llvmlite import binding as found

            found.initialize_native_target()
            found.initialize_native_asmprinter()
    except (ImportError, OSError, RuntimeError) as error:
        raise UntraceableError(f"llvmlite could not be loaded: {error}") from None
    return found  # type: ignore[no-any-return]


@functools.cache
def target() -> tuple[str, ...]:
    """The triple, the processor, its features, and the compiler. The disk may know them."""
    if struct.calcsize("P") != 8:
        raise UntraceableError("machine code needs a 64-bit Python")
    if not layout_is_known():
        raise UntraceableError("this numpy lays out its arrays in a way that kalfold does not know")
    try:
        with disk.lock:
            import llvmlite
    except ImportError:
        raise UntraceableError(f"llvmlite is not installed; {_INSTALL} it") from None
    version = llvmlite.__version__
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST:
        raise UntraceableError(f"llvmlite {version} is too old; {_INSTALL} a newer one")

    def asked() -> tuple[str, ...]:
        llvm = binding()
        try:
            features = str(llvm.get_host_cpu_features().flatten())
        except RuntimeError:  # some platforms cannot tell
            features = ""
        compiler = f"{version} {llvm.llvm_version_info}"
        return llvm.get_process_triple(), llvm.get_host_cpu_name(), features, compiler

    key = elf.processor(), version, llvmlite.__file__
    return disk.kept(key, asked) if key[0] else asked()


def is_loaded() -> bool:
    return bool(target.cache_info().currsize)


@functools.cache
def why_unavailable() -> str | None:
    try:
        target()
        if elf.processor():
            elf.Image([], {})
        if binding.cache_info().currsize:
            binding().check_jit_execution()
    except UntraceableError as error:
        return str(error)
    except OSError:
        return "this system denies executable memory, as MemoryDenyWriteExecute and SELinux can"
    return None


def require_available() -> None:
    """Before each load, since a process can give up the right to executable memory as it runs."""
    why_unavailable.cache_clear()
    if reason := why_unavailable():
        raise UntraceableError(reason)
