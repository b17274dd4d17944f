"""The data of a recipe: three separate sets of examples, from a user's files or simulated."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, StackDataset

from ._io.dates import date_columns, in_time_order
from ._io.samples import Layout, Rules, Samples, read_samples
from .errors import InputError, check_positive, warn

Batch = dict[str, Tensor]  # each field, of shape (samples, width)
Arrays = dict[str, np.ndarray]

HELD_OUT = 0.15  # the share for validation, and again for the test, when they have no file
EVALUATION_BATCH = 512


def count(batch: Batch) -> int:
    return len(next(iter(batch.values())))


def take(batch: Batch, rows: Any) -> Batch:
    return {name: values[rows] for name, values in batch.items()}


def _dataset(fields: dict[str, Any]) -> StackDataset:
    return StackDataset(**fields)


class Examples(LightningDataModule):
    """A subclass calls `load`, and describes the problem to its model in `instance`."""

    positive: ClassVar[tuple[str, ...]] = ()  # the fields whose entries must be above zero

    def __init__(
        self,
        train: Path | None = None,
        validation: Path | None = None,
        test: Path | None = None,
        batch_size: int = 64,
        seed: int = 0,
        split: Literal["random", "time"] | None = None,
    ) -> None:
        """The options of every recipe's data.

        Args:
            train: Your own examples: a table (CSV or xlsx), or arrays (.npz or .mat).
            validation: A file of examples to tune on. By default 15% are held out.
            test: A file of examples to report on. By default another 15% are held out.
            batch_size: The samples in a step, over all processes together.
            seed: Decides the simulation, the split and the order of the batches.
            split: Which samples are held out: random ones (the default), or the latest in time.
        """
        super().__init__()
        check_positive("data", batch_size=batch_size)
        if train is None and (validation or test):
            raise InputError("--data.validation and --data.test need --data.train too")
        self.files = {"train": train, "validation": validation, "test": test}
        self.batch_size, self.seed, self.split = batch_size, seed, split
        self.earlier_steps = 0  # of the run that this one takes further
        self.random = np.random.default_rng(seed)
        self.sets: dict[str, Batch] = {}
        self.instance: dict[str, Any] = {}  # plain lists and numbers, kept in the checkpoint

    def simulate(self) -> Arrays:
        """The examples to use when the user gives no file."""
        raise NotImplementedError

    def simulate_sets(self) -> dict[str, Arrays]:
        """Those examples by set. What is missing here is held out from `train`."""
        return {"train": self.simulate()}

    def rules(self) -> Rules:
        """What is asked of the fields in a file."""
        return Rules(self.positive)

    def clean(self, samples: Samples) -> Samples:
        """A file's samples as the recipe wants them. This puts them in time order, if asked to."""
        if self.split == "time":
            return in_time_order(samples)
        shuffled = samples.path == self.files["train"] and not all(self.files.values())
        if shuffled and self.split is None and (dates := date_columns(samples.labels)):
            warn(
                f"{samples.path} is dated by {dates[0]!r} but is split at random, so the future "
                "leaks into training: give --data.split time, or --data.split random to accept that"
            )
        return samples

    def read(self, path: Path, layout: Layout) -> tuple[Arrays, Layout]:
        rules = replace(self.rules(), array_order=self.instance.get("array_order", {}))
        samples = read_samples(path, layout, rules)
        if not any(layout.values()):
            samples.warn_if_transposed()
        samples = self.clean(samples)
        if samples.file_order:
            self.instance.setdefault("array_order", samples.file_order)
        return samples.fields, samples.layout

    def load(self, layout: Layout) -> None:
        """Fill the three sets with the fields of `layout`. The first file fixes their columns."""
        arrays, wanted = {}, list(layout)
        for part, path in self.files.items():
            if path is not None:
                arrays[part], layout = self.read(path, {name: layout[name] for name in wanted})
        arrays = arrays or self.simulate_sets()
        self.instance["layout"] = {
            name: columns or arrays["train"][name].shape[1] for name, columns in layout.items()
        }
        for part, fields in arrays.items():
            self.sets[part] = {name: torch.tensor(values) for name, values in fields.items()}
            for name, values in fields.items():
                if values.shape[1:] != arrays["train"][name].shape[1:]:
                    raise InputError(f"{self.files[part]} has other {name} than the training file")
        self._hold_out([part for part in self.files if part not in arrays])
        digest = hashlib.sha256()
        for tensor in (tensor for batch in self.sets.values() for tensor in batch.values()):
            digest.update(tensor.numpy().tobytes())
        self.digest = digest.hexdigest()

    def _hold_out(self, parts: list[str]) -> None:
        everything = self.sets["train"]
        total = count(everything)
        size = max(1, round(HELD_OUT * total))
        if total <= size * len(parts):
            raise InputError(f"{total} samples are too few to hold some out for a test")
        if self.split == "time":  # The test set is the latest, and validation comes before it.
            order = torch.arange(total).roll(size * len(parts))
        else:
            order = torch.from_numpy(self.random.permutation(total))
        for k, part in enumerate(parts):
            self.sets[part] = take(everything, order[k * size : (k + 1) * size])
        self.sets["train"] = take(everything, order[len(parts) * size :])

    def check_shares(self, processes: int) -> None:
        """Averaging the processes' gradients is right only if they share each batch equally."""
        if self.batch_size % processes:
            raise InputError(f"--data.batch_size must be a multiple of the {processes} processes")
        if min(count(self.sets[part]) for part in ("train", "validation")) < processes:
            raise InputError(f"there are too few samples to share among {processes} processes")

    def train_dataloader(self) -> DataLoader:
        # The order depends on the seed and the epoch alone, so a resumed run sees the same
        # batches, and so does a run with any other number of processes.
        rank, processes = self._rank()
        examples = _dataset(self.sets["train"])
        sampler: DistributedSampler = DistributedSampler(
            examples, processes, rank, seed=self.seed + self.earlier_steps, drop_last=True
        )
        share = min(self.batch_size, len(examples)) // processes
        return DataLoader(examples, share, sampler=sampler, drop_last=True)

    def val_dataloader(self) -> DataLoader:
        # Lightning's own sampler would repeat samples to even the shares, and bias the score.
        rank, processes = self._rank()
        share = take(self.sets["validation"], slice(rank, None, processes))
        return DataLoader(_dataset(share), EVALUATION_BATCH)

    def _rank(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
