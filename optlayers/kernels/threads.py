"""Running a kernel on several threads."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="optlayers")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits no threads


def run_together(task: Callable[[], None], threads: int, stop: Callable[[], None]) -> None:
    """Run a task here and on threads - 1 others. An error here, as from Ctrl-C, stops them all."""
    helpers = [_pool().submit(task) for _ in range(threads - 1)]
    try:
        task()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    except BaseException:
        stop()
        wait([helper for helper in helpers if not helper.cancel()])
        raise
