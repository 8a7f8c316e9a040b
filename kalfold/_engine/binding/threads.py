"""Share jobs among threads, so that Ctrl-C soon stops them all."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from threading import Event
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from concurrent.futures import Executor


def processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_pool(threads: int | None = None) -> Executor:
    """For one `with` block, since a pool that outlived a fork would have no threads."""
    from concurrent.futures import ThreadPoolExecutor  # which takes 5 ms

    return ThreadPoolExecutor(threads or processors() - 1 or 1, "kalfold")


def run_jobs(jobs: Sequence[Iterator[object]], threads: int, pool: Executor | None = None) -> None:
    """Exhaust each job, on this thread and `threads - 1` others. A job yields where it may stop.

    A `pool` spares starting them, which takes 0.2 ms.
    """
    if (others := min(threads, len(jobs)) - 1) < 1:
        for job in jobs:
            deque(job, 0)
        return
    waiting, stopped = deque(jobs), Event()

    def work() -> None:
        try:
            while not stopped.is_set() and (job := _next(waiting)):
                for _ in job:
                    if stopped.is_set():
                        return
        except BaseException:
            stopped.set()
            raise

    with nullcontext(pool) if pool else thread_pool(others) as pool:
        try:
            helping = []
            for _ in range(others):
                with suppress(RuntimeError):  # no thread can start, as at exit
                    helping.append(pool.submit(work))
            work()
            for helper in helping:
                helper.result()
        finally:
            stopped.set()


def _next(waiting: deque[Iterator[object]]) -> Iterator[object] | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None
