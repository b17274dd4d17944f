"""The folder of a training run: never overwritten, and resumable whenever it is killed."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import yaml
from filelock import FileLock, Timeout
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from ..errors import InputError

FORMAT = 1
CHECKPOINT, CONFIG, METRICS = "model.ckpt", "config.yaml", "metrics.json"
LOCK, PARTIAL = ".lock", ".partial"


def read_checkpoint(folder: Path) -> dict[str, Any]:
    path = folder if folder.is_file() else folder / CHECKPOINT
    if not path.exists():
        raise InputError(f"{folder} has no {CHECKPOINT}: give the --out folder of a training run")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint["optlayers"]["format"]
    except Exception:  # Bytes that are no checkpoint can fail in the unpickler in any way.
        raise InputError(f"{path} is damaged, or is not the checkpoint of a recipe") from None
    if version > FORMAT:
        raise InputError(f"{path} was written by a later optlayers: upgrade to read it")
    return checkpoint


class Run(Checkpoint):
    """Saves the state after every epoch. `metrics.json` is written last, and marks the end."""

    def __init__(self, folder: Path, recipe: str, config: str, digest: str) -> None:
        self.folder = folder
        self.identity = {"format": FORMAT, "recipe": recipe, "config": config, "data": digest}

    def resume_from(self) -> Path | None:
        """The checkpoint of this very run if it was cut short, or None if the folder is free."""
        if (self.folder / METRICS).exists():
            raise self._taken("holds a finished run")
        if not (self.folder / CHECKPOINT).exists():
            names = {path.name for path in self.folder.glob("*")}
            if self.folder.is_file() or names - {LOCK, PARTIAL}:
                raise self._taken("already exists")
            return None
        earlier = read_checkpoint(self.folder)["optlayers"]
        if earlier["recipe"] != self.identity["recipe"]:
            raise self._taken(f"holds an unfinished run of {earlier['recipe']}")
        for option, before, now in _changes(*map(_options, (earlier, self.identity))):
            raise self._taken(f"holds an unfinished run with {option} {before}, not {now},")
        if earlier["data"] != self.identity["data"]:
            raise self._taken("holds an unfinished run on other data")
        return self.folder / CHECKPOINT

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Keeps a second command from resuming a run that is still going."""
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / LOCK)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise self._taken("is in use by another run") from None
        try:
            yield
        finally:
            lock.release()
            (self.folder / LOCK).unlink(missing_ok=True)

    def write(self, name: str, text: str) -> None:
        (self.folder / PARTIAL).write_text(text, encoding="utf-8")
        (self.folder / PARTIAL).replace(self.folder / name)

    def save(self, trainer: Trainer) -> None:
        """Every process calls this, and the first one writes."""
        trainer.save_checkpoint(self.folder / PARTIAL, weights_only=False)
        if trainer.is_global_zero:
            (self.folder / PARTIAL).replace(self.folder / CHECKPOINT)
            self.write(CONFIG, str(self.identity["config"]))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.save(trainer)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["optlayers"] = self.identity

    def _taken(self, reason: str) -> InputError:
        return InputError(f"{self.folder} {reason} and is never overwritten: choose another --out")


def _options(identity: dict[str, Any]) -> dict[str, Any]:
    """The options that decide the result. Where a run computes, and what it shows, may change."""
    config = yaml.safe_load(identity["config"])
    steering: tuple[str, ...] = (
        "max_epochs",
        "max_steps",
        "accumulate_grad_batches",
        "gradient_clip_val",
    )
    steering += ("limit_train_batches",)
    config["trainer"] = {name: config["trainer"].get(name) for name in steering}
    options = {"--seed_everything": config["seed_everything"], "--from": config.get("from")}
    for group in ("model", "data", "trainer"):
        options |= {f"--{group}.{name}": value for name, value in config[group].items()}
    return options


def _changes(before: dict[str, Any], now: dict[str, Any]) -> list[tuple[str, Any, Any]]:
    return [
        (name, value, now.get(name)) for name, value in before.items() if value != now.get(name)
    ]
