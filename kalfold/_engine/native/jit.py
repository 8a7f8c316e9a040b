"""Turn LLVM's text form into machine code for this processor."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Mapping
from typing import Protocol

from ..cache import Cache
from . import llvm
from .ir import Function


def available() -> bool:
    return llvm.why_unavailable() is None


@functools.cache
def _features() -> str:
    try:
        return str(llvm.binding().get_host_cpu_features().flatten())
    except RuntimeError:  # some platforms cannot tell
        return ""


def vector_bytes() -> int:
    """The width of this processor's vectors."""
    with llvm.lock:
        features = _features()
    return 64 if "+avx512f," in features else 32 if "+avx," in features else 16


class MachineCode:
    """Compiled functions. Their memory is freed with this object."""

    def __init__(self, text: str, symbols: Mapping[str, int | None]) -> None:
        with llvm.lock:
            llvm.require_executable_memory()
            binding = llvm.binding()
            for name, address in symbols.items():
                binding.add_symbol(name, address)
            target = binding.Target.from_triple(binding.get_process_triple())
            machine = target.create_target_machine(
                cpu=binding.get_host_cpu_name(), features=_features(), opt=2, jit=True
            )
            # A context of its own, since a shared one keeps every constant it has ever seen.
            context = binding.create_context()
            module = binding.parse_assembly(text, context)
            module.verify()
            self._engine = binding.create_mcjit_compiler(module, machine)
            weakref.finalize(self, _free, self._engine, context).atexit = False
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        with llvm.lock:
            return int(self._engine.get_function_address(name))


_code: Cache[MachineCode] = Cache(256)


def machine_code(
    *functions: Function, symbols: Mapping[str, int | None] | None = None
) -> MachineCode:
    """Models that differ in their zeros often end at the same text, and then share the code."""
    declarations = {line: None for function in functions for line in function.declarations}
    text = "\n".join([*[function.text() for function in functions], *declarations])
    return _code.get(text, lambda: MachineCode(text, symbols or {}))


class _Closing(Protocol):
    def close(self) -> None: ...


def _free(engine: _Closing, context: _Closing) -> None:
    """In this order, which the garbage collector would not keep."""
    with llvm.lock:
        engine.close()
        context.close()
