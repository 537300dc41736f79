"""Sharing compiled calls, which release the interpreter's lock, among the cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

_MOST_THREADS = 8
LEAST_WORK = 400.0
"""In microseconds, the least that is worth handing to another thread."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    allowed = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(min(int(allowed) if allowed.isdecimal() else cores(), _MOST_THREADS), 1)


def parts_for(work: float) -> int:
    """Into how many calls to cut so many microseconds. Short ones keep every thread busy."""
    if work < 2 * LEAST_WORK or (count := threads()) == 1:
        return 1
    return int(min(work // LEAST_WORK, count * min(1 + work // (4 * LEAST_WORK), 8)))


def run_all(calls: Sequence[Callable[[], None]], work: float) -> None:
    """`work` is about how many microseconds they take together."""
    waiting = iter(calls)

    def take_turns() -> None:
        for call in waiting:
            call()

    helpers = min(len(calls), threads()) - 1 if work >= 2 * LEAST_WORK else 0
    helping = [_pool(os.getpid()).submit(take_turns) for _ in range(helpers)]
    take_turns()
    for helper in helping:
        if not helper.cancel():
            helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, as its threads do not survive a fork."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, "gridbazaar")
