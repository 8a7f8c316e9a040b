"""Share jobs among threads, so that Ctrl-C soon stops them all."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterator, Sequence
from threading import Event, Thread


def processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_jobs(jobs: Sequence[Iterator[object]], threads: int) -> None:
    """Exhaust each job, on this thread and `threads - 1` others. A job yields where it may stop."""
    waiting, stopped, errors = deque(jobs), Event(), list[BaseException]()

    def work() -> None:
        try:
            while not stopped.is_set() and (job := _next(waiting)):
                for _ in job:
                    if stopped.is_set():
                        return
        except BaseException as error:
            errors.append(error)
            stopped.set()

    # New ones each time, since a pool that outlived a fork would have none.
    others = [Thread(target=work) for _ in range(min(threads, len(jobs)) - 1)]
    try:
        for thread in others:
            thread.start()
        work()
        for thread in others:
            thread.join()
    finally:
        stopped.set()
        for thread in filter(Thread.is_alive, others):
            thread.join()
    if errors:
        raise errors[0]


def _next(waiting: deque[Iterator[object]]) -> Iterator[object] | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
