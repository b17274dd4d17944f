"""Correct noisy, biased channel estimates, so that the powers chosen for them lose least rate."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import SubFigure
from torch import Tensor, nn
from torch.linalg import vecdot

from ._io.samples import Rules, Samples
from ._runs.results import beside_distribution, color
from ._wireless.channels import to_power_gains
from ._wireless.estimates import RULES, Data
from .errors import warn
from .examples import Batch
from .power_control import PowerControl
from .recipe import Policy, Recipe

RIDGES = (1e-6, 0.1)
ABSENT = 1e-12  # stands in for a gain that is always zero, as a share of the least that is not


class Model(Recipe[Data]):
    name = "sum-rate"
    title = "Sum rate: a channel learned through an exponential-cone program"
    score_name = "share of the sum rate lost"
    decision = "power"
    inputs = ("estimates", "weights")
    center: Tensor
    limits: Tensor

    def __init__(self, **common: Any) -> None:
        """A correction of each estimate, before the power control."""
        super().__init__(**common)
        instance = common["instance"]
        self.control = PowerControl(instance["noise"], instance["budgets"], self.backend)
        self.links = self.layout["weights"]
        # A scale and a shift for the logarithm of each estimate. They start by changing nothing.
        self.scale = nn.Parameter(torch.ones(self.links**2))
        self.shift = nn.Parameter(torch.zeros(self.links**2))
        self.register_buffer("center", torch.zeros(self.links**2))
        self.register_buffer("limits", torch.zeros(2, self.links**2))

    def prepare(self, data: Data) -> None:
        for samples in data.sets.values():
            samples["best"] = self.decide(self.knowing_the_channel, samples)
        gains = data.sets["train"]["gains"]
        most = gains.amax(0).clamp(min=ABSENT * gains[gains > 0].min())
        self.limits = torch.stack([torch.where(gains > 0, gains, most).amin(0), most]).log()
        self.center = self.log_of(data.sets["train"]["estimates"]).mean(0)

    def square(self, gains: Tensor) -> Tensor:
        return gains.unflatten(1, (self.links, self.links))

    def knowing_the_channel(self, batch: Batch) -> Tensor:
        return self.control.best_powers(self.square(batch["gains"]), batch["weights"])

    def log_of(self, gains: Tensor) -> Tensor:
        """Logarithms, with the least gain that training has seen in place of a zero."""
        return torch.where(gains > 0, gains.log(), self.limits[0])

    def allocate(self, log_gains: Tensor, batch: Batch) -> Tensor:
        """The best powers for predicted gains, each kept in the range that training has seen."""
        return self.control(self.square(log_gains.clamp(*self.limits).exp()), batch["weights"])

    def deviations(self, batch: Batch) -> Tensor:
        return self.log_of(batch["estimates"]) - self.center

    def log_gains(self, batch: Batch) -> Tensor:
        return self.center + self.shift + self.scale * self.deviations(batch)

    def forward(self, batch: Batch) -> Tensor:
        return self.allocate(self.log_gains(batch), batch)

    def rules(self) -> Rules:
        return replace(RULES, unused=["gains"])

    def read(self, path: Path) -> Samples:
        samples = super().read(path)
        to_power_gains(samples, "estimates")
        samples.fields.setdefault("weights", np.ones((len(samples.numbers), self.links)))
        return samples

    def check(self, samples: Batch) -> None:
        # Before the clamp in `allocate`, which would make any channel look familiar.
        exact = self.control.is_exact(self.square(self.log_gains(samples).exp()))
        if not exact.all():
            warn(
                f"the convex form is not exact for {int((~exact).sum())} of the {len(exact)} "
                f"channels, first for number {int(exact.int().argmin()) + 1}: their powers keep "
                "the budget, but may be far from the best"
            )

    def sum_rate(self, powers: Tensor, batch: Batch) -> Tensor:
        return vecdot(batch["weights"], self.control.rates(self.square(batch["gains"]), powers))

    def score(self, decisions: Tensor, batch: Batch) -> Tensor:
        return 1 - self.sum_rate(decisions, batch) / self.sum_rate(batch["best"], batch)

    def fit_channel(self, data: Data) -> Policy:
        """A linear fit of each log gain, to its own estimate or to all: whichever decides best."""
        X, Y = self.deviations(data.sets["train"]), self.log_of(data.sets["train"]["gains"])
        eye = torch.eye(self.links**2, dtype=X.dtype)
        gram, moments = X.T @ X / len(X), X.T @ (Y - Y.mean(0)) / len(X)
        fits = (
            torch.linalg.solve(mask * gram + ridge * eye, mask * moments)
            for mask in (eye, 1)
            for ridge in RIDGES
        )

        def policy(slopes: Tensor, batch: Batch) -> Tensor:
            return self.allocate(Y.mean(0) + self.deviations(batch) @ slopes, batch)

        return partial(policy, self.tune(fits, policy, data.sets["validation"]))

    def baselines(self, data: Data) -> dict[str, Policy]:
        return {
            "two_stage": self.fit_channel(data),
            "plug_in": lambda batch: self.allocate(self.log_of(batch["estimates"]), batch),
            "wmmse": lambda batch: self.control.local_search(
                self.square(batch["estimates"]), batch["weights"]
            ),
            "equal_power": lambda batch: self.control.fill_budget(
                torch.ones_like(batch["weights"])
            ),
        }

    def facts(self, test: Batch) -> dict[str, float]:
        return {"best_sum_rate": float(self.sum_rate(test["best"], test).mean())}

    def draw(self, canvas: SubFigure, test: Batch, decisions: dict[str, Tensor]) -> None:
        powers = beside_distribution(canvas, self, test, decisions)
        shown = {"best": test["best"]} | {
            k: decisions[k] for k in ("learned", "two_stage", "plug_in")
        }
        for k, (name, chosen) in enumerate(shown.items()):
            places = np.arange(self.links) + 0.2 * (k - 1.5)
            powers.bar(
                places, chosen[0].numpy(), 0.2, color=color(name), label=name.replace("_", " ")
            )
        powers.set(title="The first test channel", xlabel="link", ylabel="power")
        powers.set_xticks(range(self.links))
        powers.margins(y=0.2)
        powers.legend(ncols=4, loc="upper center")
