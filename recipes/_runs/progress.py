"""Progress as plain lines, which read as well in a log file as on a terminal."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar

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


class EpochLines(ProgressBar):
    """A line an epoch, in place of a bar that a log file would get at every redraw."""

    def __init__(self) -> None:
        super().__init__()
        self.shown = True
        self.start = self.last = time.monotonic()

    def disable(self) -> None:
        self.shown = False

    def enable(self) -> None:
        self.shown = True

    def on_train_start(self, *_: Any) -> None:
        self.start = self.last = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, *details: Any) -> None:  # type: ignore[override]
        if time.monotonic() - self.last > PATIENCE:
            self._say(trainer, f"at batch {details[-1] + 1} of {self.total_train_batches}")

    def on_train_epoch_end(self, trainer: Trainer, *_: Any) -> None:  # type: ignore[override]
        figures = (f"{name} {value:.4g}" for name, value in trainer.callback_metrics.items())
        self._say(trainer, ", ".join(sorted(figures)))

    def _say(self, trainer: Trainer, text: str) -> None:
        self.last = time.monotonic()
        if self.shown:
            epoch = f"Epoch {trainer.current_epoch + 1} of {trainer.max_epochs}"
            print(f"{epoch}: {text} ({self.last - self.start:.0f} s)", flush=True)
