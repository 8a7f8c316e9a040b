"""Turn LLVM's text form into machine code for this processor."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from time import perf_counter
from typing import Any, Generic, Protocol, TypeVar

from ..._arrays.desktop.cache import Cache
from ..graph import UntraceableError
from . import llvm
from .ir import Procedure

R = TypeVar("R")
OPTIMISATION = 2  # of the code generator, which changes no result
_BASELINE_SECONDS = 0.6  # by when baseline code may have lost what good code takes to make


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


def _machine(level: int) -> Any:
    binding = llvm.binding()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(
        cpu=binding.get_host_cpu_name(), features=_features(), opt=level, jit=True
    )


class MachineCode:
    """Compiled functions, whose memory is freed with this object.

    If there are `hot` ones, only those are optimised, which takes a third of the time.
    """

    def __init__(self, text: str, hot: str, symbols: Mapping[str, int | None]) -> None:
        with llvm.lock:
            llvm.require_executable_memory()
            binding = llvm.binding()
            for name, address in symbols.items():
                binding.add_symbol(name, address)
            # A context of its own, since a shared one keeps every constant it has ever seen.
            context = binding.create_context()
            module = binding.parse_assembly(text, context)
            module.verify()
            self._engine = binding.create_mcjit_compiler(
                module, _machine(0 if hot else OPTIMISATION)
            )
            weakref.finalize(self, _free, self._engine, context).atexit = False
            if hot:
                with binding.parse_assembly(hot, context) as module, _machine(2) as machine:
                    compiled = machine.emit_object(module)
                self._engine.add_object_file(binding.ObjectFileRef.from_data(compiled))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        with llvm.lock:
            return int(self._engine.get_function_address(name))


_code: Cache[MachineCode] = Cache(256)


def machine_code(
    *functions: Procedure, symbols: Mapping[str, int | None] | None = None, baseline: bool = False
) -> MachineCode:
    """Models that differ in their zeros often end at the same text, and then share the code.

    `baseline` code is made sooner and runs slower, and gives the same bits.
    """
    declarations = {line: None for function in functions for line in function.declarations}
    hot = {head: text for function in functions for head, text in function.hot.items()}
    lines = [*[function.text() for function in functions], *declarations]
    apart = ""
    if baseline and hot:
        apart = "\n".join([*hot.values(), *[d for d in declarations if not d.startswith("define")]])
    text = "\n".join([*lines, *(hot if apart else hot.values())])
    return _code.get(text, lambda: MachineCode(text, apart, symbols or {}))


class Tiered(Generic[R]):
    """Calls `make(baseline=True)`, until it has run for long enough to be worth making again."""

    def __init__(self, make: Callable[[bool], Callable[..., R]]) -> None:
        self._make, self._patience = make, _BASELINE_SECONDS
        self._function = make(True)

    def __call__(self, *arguments: object) -> R:
        function = self._function  # which keeps its code alive, whatever another thread does
        if self._patience <= 0:
            return function(*arguments)
        began = perf_counter()
        result = function(*arguments)
        self._patience -= perf_counter() - began
        if self._patience <= 0:
            with suppress(UntraceableError):  # executable memory may since have been denied
                self._function = self._make(False)
        return result


class _Closing(Protocol):
    def close(self) -> None: ...


def _free(engine: _Closing, context: _Closing) -> None:
    """In this order, which the garbage collector would not keep."""
    with llvm.lock:
        engine.close()
        context.close()
