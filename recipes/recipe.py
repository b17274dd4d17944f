"""What the models of all recipes share: the training step, the choice of weights, the scoring."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar

import numpy as np
import torch
from lightning import LightningModule
from matplotlib.figure import SubFigure
from torch import Tensor

from optlayers import SolveError

from ._io.samples import Rules, Samples, read_samples
from ._io.writing import write_decisions
from .errors import InputError, check_positive
from .examples import EVALUATION_BATCH, Batch, Examples, count, take

Data = TypeVar("Data", bound=Examples)
Policy = Callable[[Batch], Tensor]  # from samples to their decisions
Backend = Literal["auto", "pdhg", "unrolled", "cvxpylayers"]


class Recipe(LightningModule, Generic[Data]):
    """A model that ends in a decision. A subclass writes the methods of the first group below."""

    name: ClassVar[str]
    title: ClassVar[str]
    score_name: ClassVar[str]
    decision: ClassVar[str] = "decision"  # what one entry of a decision is called
    inputs: ClassVar[tuple[str, ...]]  # the fields that are known when the decision is made
    positive: ClassVar[tuple[str, ...]] = ()  # those of them that must be above zero
    higher_is_better: ClassVar[bool] = False  # of the score as it is `reported`
    guarantee: ClassVar[str] = ""  # what the layer gives every decision, for the report
    negligible: ClassVar[float] = 1e-12  # An entry below this share of the largest is written as 0.

    def __init__(
        self,
        instance: dict[str, Any],
        backend: Backend = "auto",
        learning_rate: float = 0.01,
        decay: bool = True,
    ) -> None:
        """The options of every recipe's model.

        Args:
            instance: The sizes and constants of the problem, from the data.
            backend: How the layer solves and differentiates.
            learning_rate: Adam's first step size.
            decay: Whether the step size falls to zero along a cosine.
        """
        super().__init__()
        check_positive("model", learning_rate=learning_rate)
        self.save_hyperparameters(logger=False)
        self.layout, self.backend = instance["layout"], backend
        self.array_order = instance.get("array_order", {})
        self.learning_rate, self.decay = learning_rate, decay
        self.seed = 0
        self.earlier_steps = 0  # of the runs that this one takes further
        self.history: list[tuple[int, float]] = []  # the step, and its validation score
        self.best_weights: dict[str, Tensor] = {}

    # What a recipe defines.

    def prepare(self, data: Data) -> None:
        """Set the first weights from the data, and add to its sets whatever `score` needs."""

    def forward(self, batch: Batch) -> Tensor:
        """The decisions, from the fields in `inputs`."""
        raise NotImplementedError

    def score(self, decisions: Tensor, batch: Batch) -> Tensor:
        """One number a sample. Lower is better."""
        raise NotImplementedError

    def loss(self, batch: Batch) -> Tensor:
        """One differentiable number a sample."""
        return self.score(self(batch), batch)

    def reported(self, score: Tensor) -> Tensor:
        """A mean score in the unit that the field reports, such as decibels."""
        return score

    def faults(self, decisions: Tensor, batch: Batch) -> dict[str, Tensor]:
        """For each constraint that a method may break, the samples on which it does."""
        return {}

    def baselines(self, data: Data) -> dict[str, Policy]:
        """The rivals, fitted on the training set and tuned on the validation set."""
        return {}

    def decision_names(self, size: int) -> list[str]:
        """The header of a table of decisions."""
        return [f"{self.decision}_{j}" for j in range(size)]

    def rules(self) -> Rules:
        """What is asked of the inputs in a file."""
        unused = [name for name in self.layout if name not in self.inputs]
        return Rules(self.positive, unused=unused, array_order=self.array_order)

    def read(self, path: Path) -> Samples:
        """The inputs in a user's file."""
        return read_samples(path, {name: self.layout[name] for name in self.inputs}, self.rules())

    def check(self, samples: Batch) -> None:
        """Warn of new samples whose decisions cannot be trusted."""

    def facts(self, test: Batch) -> dict[str, float]:
        """Figures about the test set that put the scores in scale."""
        return {}

    def draw(self, canvas: SubFigure, test: Batch, decisions: dict[str, Tensor]) -> None:
        """The recipe's own part of the report, from each policy's decisions on the test set."""

    # Scoring and prediction.

    @torch.no_grad()
    def decide(self, policy: Policy, samples: Batch) -> Tensor:
        """A policy's decisions for a whole set, a part at a time."""
        starts = range(0, count(samples), EVALUATION_BATCH)
        parts = (take(samples, slice(k, k + EVALUATION_BATCH)) for k in starts)
        return torch.cat([policy(part) for part in parts])

    def evaluate(self, policy: Policy, samples: Batch) -> float:
        return float(self.score(self.decide(policy, samples), samples).mean())

    def shown(self, score: float) -> float:
        return float(self.reported(torch.tensor(score, dtype=torch.float64)))

    def tune(self, candidates: Iterable[Any], policy: Callable, validation: Batch) -> Any:
        """The candidate for which `policy(candidate, batch)` has the best validation score."""

        def score(candidate: Any) -> float:
            try:
                return self.evaluate(lambda batch: policy(candidate, batch), validation)
            except SolveError:  # A fit may be too ill-conditioned to decide with.
                return math.inf

        return min(candidates, key=score)

    @classmethod
    def restore(cls, checkpoint: dict[str, Any]) -> Self:
        """The model of a checkpoint, with the weights that did best on the validation set."""
        model = cls(**checkpoint["hyper_parameters"]).double()
        model.load_state_dict(checkpoint["best_weights"])
        return model.eval()

    def predict_file(self, source: Path, target: Path) -> int:
        """Write the decisions for the samples in a file, and return how many there are."""
        samples = self.read(source)
        batch = {name: torch.tensor(values) for name, values in samples.fields.items()}
        self.check(batch)
        decisions = self.decide(self, batch)
        rounding = decisions.abs() <= self.negligible * decisions.abs().amax(1, keepdim=True)
        header = self.decision_names(decisions.shape[1])
        write_decisions(target, decisions.masked_fill(rounding, 0).numpy(), header, samples.labels)
        return len(decisions)

    # Training.

    @property
    def steps_taken(self) -> int:
        """How long a rival may train."""
        return self.earlier_steps + self.history[-1][0]

    @property
    def improved(self) -> bool:
        """Whether the best weights are trained ones, and not those of `prepare`."""
        first, *later = (score for _, score in self.history)
        return bool(self.earlier_steps) or min(later, default=first) < first

    def begin(self, data: Data, earlier: dict[str, Any] | None = None) -> None:
        """Prepare for training, which may go on from the best weights of an `earlier` checkpoint.

        The first weights compete with all later ones.
        """
        self.double().eval()
        self.seed = data.seed
        self.prepare(data)
        if earlier is not None:
            self._take_over(earlier)
            data.earlier_steps = self.earlier_steps
        self.record(0, self.evaluate(self, data.sets["validation"]))

    def _take_over(self, checkpoint: dict[str, Any]) -> None:
        before = checkpoint["hyper_parameters"]["instance"]["layout"]
        for name in (name for name in self.layout if before.get(name) != self.layout[name]):
            raise InputError(f"--from: its {name} were {before.get(name)}, not {self.layout[name]}")
        try:
            self.load_state_dict(checkpoint["best_weights"])
        except RuntimeError as error:
            raise InputError(f"--from: its weights do not fit this model. {error}") from None
        self.earlier_steps = checkpoint.get("earlier_steps", 0) + checkpoint["global_step"]

    def record(self, step: int, score: float) -> None:
        if not self.history or score < min(earlier for _, earlier in self.history):
            self.best_weights = {k: v.detach().cpu().clone() for k, v in self.state_dict().items()}
        self.history.append((step, score))

    def training_step(self, batch: Batch) -> Tensor:
        # Seeded by the step, a loss that draws noise draws the same after a resume.
        step = self.earlier_steps + self.global_step
        entropy = np.random.SeedSequence([self.seed, step, self.global_rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))
        loss = self.loss(batch).mean()
        self.log(
            "loss", loss, on_step=False, on_epoch=True, sync_dist=True, batch_size=count(batch)
        )
        return loss

    def on_validation_epoch_start(self) -> None:
        self.totals = torch.zeros(2, dtype=torch.float64, device=self.device)

    def validation_step(self, batch: Batch) -> None:
        scores = self.score(self(batch), batch)
        self.totals += torch.stack([scores.sum(), scores.new_tensor(len(scores))])

    def on_validation_epoch_end(self) -> None:
        # Lightning's own mean over processes rounds the count when their shares are unequal.
        total, samples = self.trainer.strategy.reduce(self.totals, reduce_op="sum").tolist()
        self.log("validation", self.shown(total / samples), prog_bar=True)
        if not self.trainer.sanity_checking:
            self.record(self.global_step, total / samples)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        steps = self.trainer.estimated_stepping_batches
        if not (self.decay and 0 < steps < math.inf):
            return optimizer
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, int(steps))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(history=self.history, best_weights=self.best_weights)
        checkpoint.update(earlier_steps=self.earlier_steps)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.double()  # Before the weights arrive, which would otherwise be rounded to float32.
        self.history, self.best_weights = checkpoint["history"], checkpoint["best_weights"]
