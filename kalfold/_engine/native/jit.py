"""Turn LLVM's text form into machine code for this processor."""

from __future__ import annotations

import functools
import hashlib
import threading
import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from time import perf_counter
from typing import Any, Generic, Protocol, TypeVar

from ..._arrays.desktop.cache import Cache
from ..graph import UntraceableError
from ..program import PROGRAMS
from . import disk, llvm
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


def _target() -> tuple[str, str, str]:
    binding = llvm.binding()
    return binding.get_process_triple(), binding.get_host_cpu_name(), _features()


def _machine(level: int) -> Any:
    triple, cpu, features = _target()
    target = llvm.binding().Target.from_triple(triple)
    return target.create_target_machine(cpu=cpu, features=features, opt=level, jit=True)


def _object_file(text: str, level: int) -> bytes:
    binding = llvm.binding()

    def compiled() -> bytes:
        # A context of its own, since a shared one keeps every constant it has ever seen.
        with (
            binding.create_context() as context,
            binding.parse_assembly(text, context) as module,
            _machine(level) as machine,
            machine.target_data as layout,
        ):
            module.data_layout = str(layout)
            module.verify()
            return bytes(machine.emit_object(module))

    return disk.kept(f"{llvm.versions()} {_target()} {level}\n{text}", compiled)


class MachineCode:
    """Compiled functions, whose memory is freed with this object.

    If there are `hot` ones, only those are optimised, which takes a third of the time. The texts
    hold no address, so that they serve any process: they name `symbols`.
    """

    def __init__(self, text: str, hot: str, symbols: Mapping[str, int | None]) -> None:
        with llvm.lock:
            llvm.require_executable_memory()
            parts = [(text, 0), (hot, 2)] if hot else [(text, OPTIMISATION)]
            self._link([_object_file(*part) for part in parts], symbols)

    def _link(self, files: list[bytes], symbols: Mapping[str, int | None]) -> None:
        """In an engine that compiles nothing, and so keeps a small part of the memory."""
        binding = llvm.binding()
        for name, address in symbols.items():
            binding.add_symbol(name, address)
        context = binding.create_context()
        empty = binding.parse_assembly("", context)
        self._engine = binding.create_mcjit_compiler(empty, _machine(0))
        weakref.finalize(self, _free, self._engine, context).atexit = False
        for file in files:
            self._engine.add_object_file(binding.ObjectFileRef.from_data(file))
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        with llvm.lock:
            return int(self._engine.get_function_address(name))


_code: Cache[MachineCode] = Cache(PROGRAMS)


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
    key = hashlib.blake2b(f"{text}\n{apart}".encode()).digest()
    return _code.get(key, lambda: MachineCode(text, apart, symbols or {}))


class Tiered(Generic[R]):
    """Calls `make(baseline=True)`, until it has run for long enough to be worth making again.

    That is done in a thread, where LLVM holds up no caller. A fork or an exit waits for LLVM.
    """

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
            with suppress(RuntimeError):  # no thread can start, as at exit
                threading.Thread(target=self._optimise, name="kalfold", daemon=False).start()
        return result

    def _optimise(self) -> None:
        with suppress(UntraceableError):  # executable memory may since have been denied
            self._function = self._make(False)


class _Closing(Protocol):
    def close(self) -> None: ...


def _free(engine: _Closing, context: _Closing) -> None:
    """In this order, which the garbage collector would not keep."""
    with llvm.lock:
        engine.close()
        context.close()
