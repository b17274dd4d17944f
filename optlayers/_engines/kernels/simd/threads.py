"""Running a kernel on several threads.

After each of its own operations, torch's OpenMP threads spin for some milliseconds. Threads of ours
would have to share the cores with them, so where OpenMP is to be found its team does our work too.
"""

import ctypes
import functools
import multiprocessing
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

_Member = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_process = os.getpid()


def _is_forked_worker() -> bool:
    """OpenMP's team does not survive a fork, which may have come before this module's import."""
    is_worker = multiprocessing.parent_process() is not None
    return is_worker and multiprocessing.get_start_method(allow_none=True) != "spawn"


@functools.cache
def _launcher(process: int) -> Callable[[Callable[..., None], int], None]:
    """A way to call a function here and on other threads, and to return when all are done."""
    parallel = getattr(ctypes.CDLL(None), "GOMP_parallel", None) if os.name == "posix" else None
    if parallel is not None and process == _process and not _is_forked_worker():
        return lambda member, threads: parallel(_Member(member), None, threads, 0)
    pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="optlayers")

    def launch(member: Callable[..., None], threads: int) -> None:
        helpers = [pool.submit(member, None) for _ in range(threads - 1)]
        member(None)
        wait([helper for helper in helpers if not helper.cancel()])

    return launch


def run_together(task: Callable[[], None], threads: int, stop: Callable[[], None]) -> None:
    """Run a task here and on up to threads - 1 others. An error, as from Ctrl-C, stops them all."""
    caller, busy, errors, finished = threading.get_ident(), [], [], []

    def member(_: object) -> None:
        try:
            if threading.get_ident() != caller:
                with (lock := threading.Lock()):
                    busy.append(lock)
                    return task()
            task()
            for lock in busy:  # OpenMP's own wait would be deaf to Ctrl-C
                with lock:
                    pass
            finished.append(True)
        except BaseException as error:
            stop()
            errors.append(error)

    _launcher(os.getpid())(member, threads)
    if errors:
        raise errors[0]
    if not finished:  # a signal came just before the `try`, where ctypes swallows its exception
        raise KeyboardInterrupt
