"""Spreading GIL-free work over the cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Event
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, abandoned: Event | None = None
) -> Iterator[Result]:
    """Results in order. Only a few items are in flight, so memory stays bounded and Ctrl-C ends it promptly.

    A function that runs for long should watch `abandoned`, which is set once its result is no longer wanted.
    """
    if threads == 1 or (isinstance(items, Sized) and len(items) < 2):
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        if abandoned:
            abandoned.set()
        pool.shutdown(cancel_futures=True)


def run_all(function: Callable[[Item], object], items: Iterable[Item], threads: int) -> None:
    """`thread_map` for work that returns nothing."""
    deque(thread_map(function, items, threads), maxlen=0)
