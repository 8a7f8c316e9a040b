"""Share jobs among threads, so that Ctrl-C soon stops them all."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from threading import Event


def run_jobs(jobs: Sequence[Iterator[object]], threads: int) -> None:
    """Exhaust each job, on this thread and `threads - 1` others. A job yields where it may stop."""
    waiting, stopped = deque(jobs), Event()

    def work() -> None:
        while True:
            try:
                job = waiting.popleft()
            except IndexError:
                return
            for _ in job:
                if stopped.is_set():
                    return

    others = min(threads, len(jobs)) - 1
    if others < 1:
        return work()
    from concurrent.futures import ThreadPoolExecutor

    # A pool of its own each time, since one that outlived a fork would have no threads.
    with ThreadPoolExecutor(others) as pool:
        try:
            futures = [pool.submit(work) for _ in range(others)]
            work()
            for future in futures:
                future.result()
        finally:
            stopped.set()
