"""Fill the store from another thread, so that a live stream need not wait for a program."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from contextlib import suppress

from .. import disk

# A plain step lets go of the interpreter at each of its dozens of products, and then waits this
# many seconds to have it back. At Python's usual 5 ms, a step would take as long as the compiling.
_SWITCH_INTERVAL = 5e-5


def beforehand(build: Callable[[], object]) -> None:
    """Start what the caller will soon ask for again, after `wait`. A fork or exit waits too."""

    def run() -> None:
        with disk.lock, suppress(Exception):  # the caller will meet it again
            usual = sys.getswitchinterval()
            sys.setswitchinterval(min(usual, _SWITCH_INTERVAL))
            ours = sys.getswitchinterval()
            try:
                build()
            finally:
                if sys.getswitchinterval() == ours:
                    sys.setswitchinterval(usual)

    with suppress(RuntimeError):  # no thread can start, as at exit
        threading.Thread(target=run, name="kalfold", daemon=False).start()


def wait() -> None:
    with disk.lock:
        pass
