"""Progress as plain lines, which read as well in a log file as on a terminal."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

PATIENCE = 15  # the seconds of silence after which a line says that work goes on


@contextmanager
def working(task: str, shown: bool = True) -> Iterator[None]:
    """Say what is being done, and say it again for as long as it takes."""
    # Lightning's launcher and torchrun both number the processes that they start.
    if not shown or any(os.environ.get(name, "0") != "0" for name in ("LOCAL_RANK", "NODE_RANK")):
        yield
        return
    start, done = time.monotonic(), threading.Event()

    def remind() -> None:
        while not done.wait(PATIENCE):
            print(f"{task}: {time.monotonic() - start:.0f} s so far", flush=True)

    print(f"{task} ...", flush=True)
    threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        done.set()
