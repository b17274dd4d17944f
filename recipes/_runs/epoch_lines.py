"""Training's progress for a log file."""

import time
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar

from .progress import PATIENCE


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
