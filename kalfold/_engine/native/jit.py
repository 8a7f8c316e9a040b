"""Turn LLVM's text form into machine code for this processor."""

from __future__ import annotations

import hashlib
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeVar

from .. import disk, store
from ..graph import UntraceableError
from . import elf, llvm

if TYPE_CHECKING:
    from .ir import Procedure

R = TypeVar("R")
Written = tuple[Sequence["Procedure"], int]  # functions, and their bytes of scratch memory
Symbols = Mapping[str, int | None]
OPTIMISATION = 2  # of the code generator, which changes no result
_BASELINE_SECONDS = 0.2  # by when baseline code may have lost what good code takes to make


def vector_bytes() -> int:
    """The width of this processor's vectors."""
    features = llvm.target()[2]
    return 64 if "+avx512f," in features else 32 if "+avx," in features else 16


def _machine(level: int) -> Any:
    triple, cpu, features, _ = llvm.target()
    target = llvm.binding().Target.from_triple(triple)
    return target.create_target_machine(cpu=cpu, features=features, opt=level, jit=True)


def _key(text: str, level: int) -> tuple[object, ...]:
    return llvm.target(), level, hashlib.blake2b(text.encode()).digest()


def _object_file(text: str, level: int) -> bytes:
    """Models that differ in their zeros often end at the same text."""

    def compiled() -> bytes:
        # A context of its own, since a shared one keeps every constant it has ever seen.
        with (
            disk.lock,
            llvm.binding().create_context() as context,
            llvm.binding().parse_assembly(text, context) as module,
            _machine(level) as machine,
            machine.target_data as layout,
        ):
            module.data_layout = str(layout)
            module.verify()
            return bytes(machine.emit_object(module))

    key = _key(text, level)
    return store.kept(key, lambda: disk.kept(key, compiled), lambda file: [file])


def _texts(functions: Sequence[Procedure]) -> tuple[str, str, str]:
    """All as one module; and as two, of which the second has the parts that a step is long in."""
    declarations = {line: None for function in functions for line in function.declarations}
    hot = {head: text for function in functions for head, text in function.hot.items()}
    lines = [*[function.text() for function in functions], *declarations]
    apart = [*hot.values(), *[line for line in declarations if not line.startswith("define")]]
    whole, rest = ("\n".join([*lines, *last]) for last in (hot.values(), hot))
    return whole, rest, "\n".join(apart) if hot else ""


class _Linked:
    """As `elf.Image`, by an engine of LLVM's that compiles nothing, and so takes little memory."""

    def __init__(self, files: Sequence[bytes], symbols: Symbols) -> None:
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
        with disk.lock:
            return int(self._engine.get_function_address(name))


def _free(*parts: Any) -> None:
    """In this order, which the garbage collector would not keep."""
    with disk.lock:
        for part in parts:
            part.close()


MachineCode = elf.Image | _Linked


def _loaded(files: Sequence[bytes], symbols: Symbols) -> MachineCode:
    """The files hold no address, so that they serve any process: they name `symbols`."""
    llvm.require_available()
    if elf.processor():
        with suppress(LookupError):
            return elf.Image(files, symbols)
    with disk.lock:
        return _Linked(files, symbols)


def function(prototype: Any, name: str, code: MachineCode | Procedure) -> Callable[..., int]:
    """The function of that name, as ctypes calls it."""
    if not isinstance(code, MachineCode):
        code = _loaded([_object_file(_texts([code])[0], OPTIMISATION)], {})
    found: Callable[..., int] = prototype(code.address(name))
    vars(found).update(code=code, address=code.address(name))  # the code must outlive it
    return found


def compiled(
    key: tuple[object, ...],
    write: Callable[[], Written],
    wrap: Callable[[MachineCode], Callable[..., R]],
    symbols: Symbols,
    is_tiered: bool,
) -> tuple[Callable[..., R], int]:
    """The functions that `write` gives, wrapped, and their scratch.

    If the disk has the key, they are not written. Code that `is_tiered` starts with only its hot
    parts optimised, which takes a third of the time and gives the same bits.
    """

    def made() -> tuple[list[bytes], int, str]:
        with disk.lock:
            functions, scratch = write()
        whole, rest, hot = _texts(functions)
        if is_tiered and hot:
            return [_object_file(rest, 0), _object_file(hot, 2)], scratch, whole
        return [_object_file(whole, OPTIMISATION)], scratch, ""

    files, scratch, text = disk.kept((llvm.target(), OPTIMISATION, is_tiered, *key), made)
    if text and (optimised := disk.found(_key(text, OPTIMISATION))):
        files, text = [optimised], ""
    first = wrap(_loaded(files, symbols))

    def better() -> Callable[..., R]:
        return wrap(_loaded([_object_file(text, OPTIMISATION)], symbols))

    return tiered(first, better) if text else first, scratch


def tiered(first: Callable[..., R], better: Callable[[], Callable[..., R]]) -> Callable[..., R]:
    """Calls a first function, until it has run for long enough for a better to be worth making.

    That is done in a thread, where LLVM holds up no caller. A fork or an exit waits for LLVM.
    """
    patience = _BASELINE_SECONDS

    def timed(*arguments: object) -> R:
        nonlocal patience
        began = perf_counter()
        result = first(*arguments)
        left, patience = patience, patience - (perf_counter() - began)
        if left >= 0 > patience:
            with suppress(RuntimeError):  # no thread can start, as at exit
                threading.Thread(target=optimise, name="kalfold", daemon=False).start()
        return result

    def optimise() -> None:
        # Executable memory may since have been denied. Another thread may be in `timed`.
        with suppress(UntraceableError):
            if held := holder():
                held.__setstate__((better(), (), None, {"first": timed}))  # type: ignore[attr-defined]

    holder = weakref.ref(call := partial(timed))  # whose function can change, and adds no frame
    return call
