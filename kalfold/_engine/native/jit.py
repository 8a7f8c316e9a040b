"""Turn LLVM's text form into machine code for this processor."""

from __future__ import annotations

import functools
import os
import threading
import weakref
from collections.abc import Mapping
from typing import Any

from ..graph import UntraceableError
from .ir import Function

MISSING = "llvmlite is not installed; pip install 'kalfold[fast]' brings it"

# A child process must not inherit LLVM in the middle of another thread's work.
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@functools.cache
def _binding() -> Any:
    try:
        from llvmlite import binding
    except (ImportError, OSError):
        return None
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


def available() -> bool:
    with _lock:
        return _binding() is not None


@functools.cache
def _features() -> str:
    try:
        return str(_binding().get_host_cpu_features().flatten())
    except RuntimeError:  # some platforms cannot tell
        return ""


def vector_bytes() -> int:
    """The width of this processor's vectors."""
    with _lock:
        features = _features().split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


class MachineCode:
    """Compiled functions. Their memory is freed with this object."""

    def __init__(self, *functions: Function, symbols: Mapping[str, Any] | None = None) -> None:
        if not available():
            raise UntraceableError(MISSING)
        declarations = {line: None for function in functions for line in function.declarations}
        text = "\n".join([*[function.text() for function in functions], *declarations])
        with _lock:
            llvm = _binding()
            for name, address in (symbols or {}).items():
                llvm.add_symbol(name, address)
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                cpu=llvm.get_host_cpu_name(), features=_features(), opt=2, jit=True
            )
            # A context of its own, since a shared one keeps every constant it has ever seen.
            context = llvm.create_context()
            module = llvm.parse_assembly(text, context)
            module.verify()
            self._engine = llvm.create_mcjit_compiler(module, machine)
            weakref.finalize(self, _free, self._engine, context).atexit = False
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        with _lock:
            return int(self._engine.get_function_address(name))


def _free(engine: Any, context: Any) -> None:
    """In this order, which the garbage collector would not keep."""
    with _lock:
        engine.close()
        context.close()
