"""Load LLVM's object files on x86-64 Linux, so that code from the disk needs no LLVM.

Loading llvmlite takes longer than all else in a short job. In the large code model that LLVM uses
here, the only relocation is a whole address.
"""

from __future__ import annotations

import ctypes
import functools
import mmap
import struct
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

_SECTION, _SYMBOL, _RELOCATION = map(struct.Struct, ("<4xIQ8xQQIIQ8x", "<I2xHQ8x", "<QIIq"))
_PROGBITS, _SYMTAB, _RELA, _UNWIND = 1, 2, 4, 0x70000001  # kinds of section
_WRITE, _ALLOC, _ADDRESS = 1, 2, 1  # two flags of a section, and R_X86_64_64
_IDENTITY = ("vendor_id", "cpu family", "model", "flags")


@functools.cache
def processor() -> str:
    """All that LLVM would ask of the processor; empty where these files cannot be loaded."""
    with suppress(OSError, AttributeError), open("/proc/cpuinfo", encoding="latin-1") as file:
        first = file.read(8192).partition("\n\n")[0].splitlines()
        facts = [line for line in first if line.startswith(_IDENTITY)]
        if sys.platform == "linux" and " sse2 " in "".join(facts):
            # numpy has asked the processor itself, which an emulator may show otherwise.
            return f"{facts} {np._core._multiarray_umath.__cpu_features__}"  # type: ignore[attr-defined]
    return ""


class Image:
    """Object files in executable memory, which is freed with this object.

    It raises LookupError for a file that needs more than it can do, and PermissionError if the
    system denies such memory.
    """

    def __init__(self, files: Sequence[bytes], symbols: Mapping[str, int | None]) -> None:
        process, size = ctypes.CDLL(None), sum(map(len, files)) + mmap.PAGESIZE
        self._memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
        self._base, self._used = ctypes.addressof(ctypes.c_char.from_buffer(self._memory)), 0
        self._addresses = dict(symbols)
        for place, target, addend in [each for file in files for each in self._placed(file)]:
            if isinstance(target, str) and target not in self._addresses:
                if not hasattr(process, target):
                    raise LookupError(target)
                self._addresses[target] = ctypes.cast(process[target], ctypes.c_void_p).value
            address = self.address(target) if isinstance(target, str) else target
            struct.pack_into("<Q", self._memory, place - self._base, address + addend)
        span = ctypes.c_void_p(self._base), ctypes.c_size_t(size)
        if process.mprotect(*span, mmap.PROT_READ | mmap.PROT_EXEC):
            raise PermissionError("executable memory is denied")

    def address(self, name: str) -> int:
        return self._addresses[name] or 0

    def _placed(self, file: bytes) -> list[tuple[int, int | str, int]]:
        """Copy it in, and list where an address must go, what it is of, and what is added to it."""
        start, count = struct.unpack_from("<40xQ12xH", file)
        sections = list(_SECTION.iter_unpack(file[start : start + count * _SECTION.size]))
        contents = [file[offset : offset + size] for _, _, offset, size, *_ in sections]
        starts, targets = dict[int, int](), list[int | str]()
        for i, (kind, flags, *_, alignment) in enumerate(sections):
            if flags & _ALLOC and kind != _UNWIND:
                if kind != _PROGBITS or flags & _WRITE:
                    raise LookupError("a section is not read-only data or code")
                first = self._used + -self._used % max(alignment, 1)
                starts[i], self._used = self._base + first, first + len(contents[i])
                self._memory[first : self._used] = contents[i]
        for (kind, _, _, _, link, _, _), content in zip(sections, contents, strict=True):
            for at, home, offset in _SYMBOL.iter_unpack(content) if kind == _SYMTAB else ():
                name = contents[link][at : contents[link].index(0, at)].decode()
                targets.append(starts[home] + offset if home in starts else name)
                if home in starts:
                    self._addresses[name] = starts[home] + offset
        return [
            (starts[patched] + offset, {_ADDRESS: targets}[how][symbol], addend)
            for (kind, *_, patched, _), content in zip(sections, contents, strict=True)
            if kind == _RELA and patched in starts
            for offset, how, symbol, addend in _RELOCATION.iter_unpack(content)
        ]
