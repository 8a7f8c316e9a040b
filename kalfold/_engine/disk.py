"""Keep emitted code between processes. Whatever befalls the folder, the code is just made again."""

from __future__ import annotations

import functools
import hashlib
import marshal
import os
import re
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

T = TypeVar("T")
MOST_BYTES = 32 << 20  # several hundred filters
_LEAST_BYTES = 1 << 14  # that a file counts for, so that all can be listed in a few ms
_OURS = re.compile(r"[0-9a-f]{40}\.kalfold(\.[0-9a-f]+)?")  # the folder may hold others' files
_DIGEST = 20
_FLAGS = getattr(os, "O_BINARY", 0) | getattr(os, "O_NONBLOCK", 0)
_room = 0  # the bytes that this process may write before it prunes again

# Held to make code, since a fork must not inherit LLVM at work in another thread, or half a module.
lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
    )


def folder() -> str | None:
    """None if the cache is turned off, or the user has no home."""
    if chosen := os.environ.get("KALFOLD_CACHE"):
        return None if chosen.lower() == "off" else os.path.expanduser(chosen)
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    homes = os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser(usual)
    return next((os.path.join(home, "kalfold") for home in homes if os.path.isabs(home)), None)


@functools.cache
def _sources() -> list[tuple[str, int, int]]:
    """The size and age of each file of the engine, by which Python judges its bytecode too."""
    files = []
    for home, folders, names in os.walk(os.path.dirname(__file__)):
        folders[:] = sorted(name for name in folders if name != "__pycache__")
        for name in sorted(names):
            status = os.stat(os.path.join(home, name))
            files.append((name, status.st_size, status.st_mtime_ns))
    return files


def _place(key: tuple[object, ...]) -> tuple[str, bytes]:
    if not ((home := folder()) and _sources()):
        raise FileNotFoundError
    parts = sys.version, _sources(), *[_digest(p) if type(p) is bytes else p for p in key]
    name = _digest(repr(parts).encode())
    return os.path.join(home, name.hex() + ".kalfold"), name


def found(key: tuple[object, ...]) -> Any:
    """What was kept under the key, or None."""
    with suppress(OSError):
        path, name = _place(key)
        if (entry := _read(path))[:_DIGEST] == _digest(name + entry[_DIGEST:]):
            with suppress(OSError):
                os.utime(path)  # so that it is the last to go
            return marshal.loads(entry[_DIGEST:])
    return None


def kept(key: tuple[object, ...], make: Callable[[], T]) -> T:
    """What `make` gives, which `marshal` takes. Only the key and the engine may bear on it."""
    global _room
    if known := found(key):
        return cast(T, known)
    value = make()
    with suppress(OSError):
        (path, name), content = _place(key), marshal.dumps(cast(Any, value))
        os.makedirs(home := os.path.dirname(path), 0o700, exist_ok=True)
        _write(path, _digest(name + content) + content)
        _room -= max(len(content), _LEAST_BYTES)
        if _room < 0:
            _room = MOST_BYTES // 32
            _prune(home)
    return value


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=_DIGEST).digest()


def _read(path: str) -> bytes:
    """It is about to be run, so it counts only if no other user could have written it."""
    with open(path, "rb", opener=_private) as file:
        status = os.fstat(file.fileno())
        if hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022):
            return b""
        return file.read(min(status.st_size, MOST_BYTES))


def _private(path: str, flags: int) -> int:
    return os.open(path, flags | _FLAGS, 0o600)


def _write(path: str, entry: bytes) -> None:
    """Whole or not at all, since other processes may be reading."""
    draft = f"{path}.{os.urandom(8).hex()}"
    try:
        with open(draft, "xb", opener=_private) as file:
            file.write(entry)
        os.replace(draft, path)
    finally:
        with suppress(OSError):
            os.remove(draft)


def _prune(home: str) -> None:
    files = []
    for name in filter(_OURS.fullmatch, os.listdir(home)):
        with suppress(OSError):  # another process may have pruned it
            status = os.stat(path := os.path.join(home, name))
            files.append((status.st_mtime_ns, max(status.st_size, _LEAST_BYTES), path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        if (total := total + size) > MOST_BYTES:
            with suppress(OSError):
                os.remove(path)
