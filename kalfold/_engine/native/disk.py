"""Keep machine code between processes. Whatever befalls the folder, the code is just made again."""

from __future__ import annotations

import hashlib
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress

MOST_BYTES = 32 << 20  # several hundred filters, whose files a new entry can list in a few ms
_OURS = re.compile(r"[0-9a-f]{40}\.kalfold(\.[0-9a-f]+)?")  # the folder may hold others' files
_DIGEST = 20
_FLAGS = getattr(os, "O_BINARY", 0) | getattr(os, "O_NONBLOCK", 0)


def folder() -> str | None:
    """None if the cache is turned off, or the user has no home."""
    if chosen := os.environ.get("KALFOLD_CACHE"):
        return None if chosen.lower() == "off" else os.path.expanduser(chosen)
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    homes = os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser(usual)
    return next((os.path.join(home, "kalfold") for home in homes if os.path.isabs(home)), None)


def kept(key: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, on which nothing but the key may have a bearing."""
    if (home := folder()) is None:
        return make()
    name = _digest(key.encode())
    path = os.path.join(home, name.hex() + ".kalfold")
    with suppress(OSError):
        entry = _read(path)
        if entry[:_DIGEST] == _digest(name + entry[_DIGEST:]):
            with suppress(OSError):
                os.utime(path)  # so that it is the last to go
            return entry[_DIGEST:]
    content = make()
    with suppress(OSError):
        os.makedirs(home, 0o700, exist_ok=True)
        _write(path, _digest(name + content) + content)
        _prune(home)
    return content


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
            files.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        if (total := total + size) > MOST_BYTES:
            with suppress(OSError):
                os.remove(path)
