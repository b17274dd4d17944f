"""Running a kernel on several threads."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from optlayers.kernels.control import STOP


@functools.cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="optlayers")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits no threads


def run_together(task: Callable[[], None], threads: int, counters: np.ndarray) -> None:
    """Run a task here and on threads - 1 others. An error here, as from Ctrl-C, stops them all."""
    helpers = [_pool(os.cpu_count() or 1).submit(task) for _ in range(threads - 1)]
    try:
        task()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    except BaseException:
        counters[STOP] = 1
        wait([helper for helper in helpers if not helper.cancel()])
        raise
