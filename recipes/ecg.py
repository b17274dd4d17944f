"""Compressed sensing of heartbeats, by a network that sets the weights of a convex layer."""

from functools import partial
from typing import Any, Literal

import cvxpy as cp
import numpy as np
import torch
from matplotlib.figure import SubFigure
from torch import Tensor, nn

from optlayers import ConvexLayer
from optlayers.learned import LearnedSolver

from ._runs.results import color
from ._runs.rivals import train_rival
from ._sensing.mixture import Mixture, unseen_estimates
from ._sensing.refiner import (
    LAYER_BASES,
    SQUARES_BASES,
    Refiner,
    correcting_layer,
    correcting_squares,
)
from ._sensing.windows import Data
from .errors import check_positive
from .examples import Batch, count
from .recipe import Policy, Recipe

STRENGTHS = (0.003, 0.02, 0.05, 0.1, 0.2)  # of total variation, for signals of unit mean square
LEAST_NOISE = 1e-4  # likewise
UNROLLED_STEPS: dict[Literal["admm", "pdhg"], int] = {"admm": 10, "pdhg": 20}
UNROLLED_BATCHES, UNROLLED_RATE = 150, 0.04
CLIP = 1.0  # A step size that makes the steps diverge gives one huge gradient.
DRAWN_WINDOWS = 6


class Model(Recipe[Data]):
    name = "ecg"
    title = "Heartbeats from few measurements: a network sets the weights of a convex layer"
    score_name = "signal to error, dB"
    higher_is_better = True
    decision = "signal"
    inputs = ("measurements",)
    matrix: Tensor
    unit: Tensor

    def __init__(
        self, rounds: int = 2, width: int = 24, components: int = 12, **common: Any
    ) -> None:
        """A mixture's estimate, which a network and a layer refine in turn.

        Args:
            rounds: How many times the network and the layer act.
            width: The channels of the network.
            components: The Gaussians in the mixture.
        """
        super().__init__(**common)
        check_positive("model", rounds=rounds, width=width, components=components)
        self.rounds, self.width, self.components = rounds, width, components
        # Inside, columns have unit length and signals unit mean square, so any units will do.
        matrix = torch.tensor(common["instance"]["matrix"], dtype=torch.float64)
        self.gain = float(matrix.square().sum(0).mean().sqrt())
        self.register_buffer("matrix", matrix / self.gain)
        self.register_buffer("unit", torch.ones(()))
        self.mixture = Mixture(len(matrix), matrix.shape[1], components)
        layer = correcting_layer(self.matrix, self.backend)
        self.refiner = Refiner(layer, rounds, width, LAYER_BASES)

    def prepare(self, data: Data) -> None:
        for samples in data.sets.values():
            samples["energy"] = samples["signals"].square().sum(1).mean().expand(count(samples))
        train = data.sets["train"]
        self.unit = train["signals"].square().mean().sqrt()
        signals, b = train["signals"] / self.unit, self.measured(train)
        noise = max(float((b - signals @ self.matrix.T).square().mean().sqrt()), LEAST_NOISE)
        self.mixture.fit(signals, self.matrix, noise, data.seed)
        train["start"] = unseen_estimates(
            signals, b, self.matrix, noise, self.components, data.seed
        )

    def measured(self, batch: Batch) -> Tensor:
        return batch["measurements"] / (self.gain * self.unit)

    def refine(self, refiner: Refiner, batch: Batch) -> Tensor:
        b = self.measured(batch)
        start = batch["start"] if "start" in batch else self.mixture(b)
        return self.unit * refiner(start, self.matrix, b)

    def forward(self, batch: Batch) -> Tensor:
        return self.refine(self.refiner, batch)

    def score(self, decisions: Tensor, batch: Batch) -> Tensor:
        return (decisions - batch["signals"]).square().sum(1) / batch["energy"]

    def reported(self, score: Tensor) -> Tensor:
        return -10 * score.log10()

    def log_error(self, decisions: Tensor, batch: Batch) -> Tensor:
        """The logarithm keeps a few hard windows from taking over the gradient."""
        return (self.score(decisions, batch) + LEAST_NOISE**2).log()

    def loss(self, batch: Batch) -> Tensor:
        return self.log_error(self(batch), batch)

    def baselines(self, data: Data) -> dict[str, Policy]:
        def trained(module: nn.Module, recover: Any, *schedule: Any) -> Policy:
            def loss(module: nn.Module, batch: Batch) -> Tensor:
                return self.log_error(recover(module, batch), batch)

            return partial(recover, train_rival(module, loss, data, *schedule))

        def refiner(correct: Any) -> Policy:
            module = Refiner(correct, self.rounds, self.width, SQUARES_BASES)
            return trained(module, self.refine, self.steps_taken, self.learning_rate)

        def solve(solver: nn.Module, batch: Batch) -> Tensor:
            return self.unit * solver(self.measured(batch))[0]

        layer = self.tune(map(self.total_variation, STRENGTHS), solve, data.sets["validation"])
        rivals: dict[str, Policy] = {
            "squares_only": refiner(correcting_squares(self.matrix)),
            "network_alone": refiner(None),
            "gaussian_mixture": lambda batch: self.unit * self.mixture(self.measured(batch)),
            "total_variation": partial(solve, layer),
        }
        batches = min(UNROLLED_BATCHES, self.steps_taken)
        for method, steps in UNROLLED_STEPS.items():
            plain, learned = (LearnedSolver(layer, steps, method, width=None) for _ in range(2))
            rivals[f"learned_{method}_steps"] = trained(
                learned, solve, batches, UNROLLED_RATE, CLIP
            )
            rivals[f"plain_{method}_steps"] = partial(solve, plain)
        return rivals

    def total_variation(self, strength: float) -> ConvexLayer:
        """Minimizes ‖Ax - b‖² + strength ‖D²x‖₁."""
        b, x = cp.Parameter(self.matrix.shape[0]), cp.Variable(self.matrix.shape[1])
        cost = cp.sum_squares(self.matrix.numpy() @ x - b) + strength * cp.norm1(cp.diff(x, 2))
        return ConvexLayer(cp.Problem(cp.Minimize(cost)), [b], [x])

    def draw(self, canvas: SubFigure, test: Batch, decisions: dict[str, Tensor]) -> None:
        shown = {
            "learned": "Network and layer",
            "gaussian_mixture": "Gaussian mixture",
            "total_variation": "Total variation, converged",
            "learned_admm_steps": "Total variation, by a few learned ADMM steps",
        }
        true = test["signals"][:DRAWN_WINDOWS].flatten().numpy()
        grid = canvas.subplots(2, 2, sharex=True, sharey=True)
        for axes, (name, title) in zip(grid.flat, shown.items(), strict=True):
            axes.plot(true, color="0.75", linewidth=3.5, label="true")
            recovered = decisions[name][:DRAWN_WINDOWS].flatten().numpy()
            axes.plot(recovered, color=color(name), linewidth=1.2)
            axes.plot(recovered - true + true.min() - np.ptp(true) / 4, "k", lw=0.7, label="error")
            axes.set_title(title, size=11)
        grid[0, 0].legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 0.95))
        for axes in grid[-1]:
            axes.set_xlabel("sample of the first test windows")
