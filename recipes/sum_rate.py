"""Correct noisy, biased channel estimates, so that the powers chosen for them lose least rate."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import SubFigure
from torch import Tensor, nn
from torch.linalg import vecdot

from ._io.samples import Layout, read_samples
from ._runs.results import beside_distribution, color
from .errors import InputError, check_positive
from .examples import Arrays, Batch, Examples
from .power_control import PowerControl
from .recipe import Policy, Recipe

# Simulated gains are log-uniform in these ranges, and weights are uniform in theirs.
DIRECT, CROSS, WEIGHTS = (0.2, 2.0), (0.002, 0.02), (0.5, 1.5)
RIDGES = (1e-6, 0.1)


class Data(Examples):
    positive = ("estimates", "gains", "weights")

    def __init__(
        self,
        noise: float | list[float] = 0.1,
        budget: float | list[float] = 2.0,
        power_costs: list[list[float]] | None = None,
        links: int = 4,
        samples: int = 12000,
        bias: float = 0.5,
        error: float = 0.5,
        gains: list[list[float]] | None = None,
        weights: list[float] | None = None,
        **common: Any,
    ) -> None:
        """The network, and its channels with their estimates.

        Args:
            noise: The noise power, at every receiver or at each.
            budget: The limit on the total power, or one limit for each row of power_costs.
            power_costs: What a unit of each link's power takes from each budget. By default 1.
            links: How many links to simulate.
            samples: How many channels to simulate.
            bias: The standard deviation of the fixed error in each entry's log estimate.
            error: The standard deviation of its fresh error.
            gains: One fixed channel to simulate, a row for each receiver.
            weights: Fixed weights of the links to simulate.
        """
        super().__init__(**common)
        check_positive("data", links=links, samples=samples)
        check_positive("data", or_zero=True, bias=bias, error=error)
        self.links, self.samples, self.bias, self.error = links, samples, bias, error
        self.gains, self.weights = gains, weights
        self.load({"estimates": 0, "gains": 0, "weights": 0})

        links = self.instance["layout"]["weights"]
        limits = _filled("budget", budget, np.shape(budget) or (1,))
        costs = _filled("power_costs", power_costs or 1, (len(limits), links), or_zero=True)
        if not costs.any(axis=0).all() or not costs.any(axis=1).all():
            raise InputError("--data.power_costs needs a positive entry in every row and column")
        self.instance["noise"] = _filled("noise", noise, (links,)).tolist()
        self.instance["budgets"] = (costs / limits[:, None]).tolist()

    def read(self, path: Path, layout: Layout) -> tuple[Arrays, Layout]:
        arrays, layout = read_samples(path, layout, self.positive)
        links = arrays["weights"].shape[1]
        for name in ("estimates", "gains"):
            if layout[name] != links**2:
                raise InputError(
                    f"{path}: {links} weights need {links**2} {name}, not {layout[name]}"
                )
        return arrays, layout

    def simulate(self) -> Arrays:
        shape = (self.samples, self.links, self.links)
        ranges = np.log([DIRECT, CROSS])
        direct, cross = (self.random.uniform(low, high, shape) for low, high in ranges)
        gains = np.exp(np.where(np.eye(self.links), direct, cross))
        weights = self.random.uniform(*WEIGHTS, shape[:2])
        if self.gains is not None:
            gains[:] = _filled("gains", self.gains, shape[1:])
        if self.weights is not None:
            weights[:] = _filled("weights", self.weights, shape[1:2])
        gains = gains.reshape(self.samples, -1)
        bias = self.random.normal(0, self.bias, self.links**2)
        estimates = gains * np.exp(self.random.normal(bias, self.error, gains.shape))
        return {"estimates": estimates, "gains": gains, "weights": weights}


class Model(Recipe[Data]):
    name = "sum-rate"
    title = "Sum rate: a channel learned through an exponential-cone program"
    score_name = "share of the sum rate lost"
    decision = "power"
    inputs = positive = ("estimates", "weights")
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
        for part, samples in data.sets.items():
            exact = self.control.is_exact(self.square(samples["gains"]))
            if not exact.all():
                raise InputError(
                    f"the convex form is not exact for {int((~exact).sum())} of the {len(exact)} "
                    f"true channels in the {part} set, so their best sum rate is unknown: it needs "
                    "weak interference, and budgets that every link draws on"
                )
            samples["best"] = self.decide(self.knowing_the_channel, samples)
        train = data.sets["train"]
        self.center = train["estimates"].log().mean(0)
        self.limits = torch.stack(train["gains"].log().aminmax(dim=0))

    def square(self, gains: Tensor) -> Tensor:
        return gains.unflatten(1, (self.links, self.links))

    def knowing_the_channel(self, batch: Batch) -> Tensor:
        return self.control(self.square(batch["gains"]), batch["weights"])

    def allocate(self, log_gains: Tensor, batch: Batch) -> Tensor:
        """The best powers for predicted gains, each kept in the range that training has seen."""
        return self.control(self.square(log_gains.clamp(*self.limits).exp()), batch["weights"])

    def deviations(self, batch: Batch) -> Tensor:
        return batch["estimates"].log() - self.center

    def log_gains(self, batch: Batch) -> Tensor:
        return self.center + self.shift + self.scale * self.deviations(batch)

    def forward(self, batch: Batch) -> Tensor:
        return self.allocate(self.log_gains(batch), batch)

    def check(self, samples: Batch) -> None:
        # Before the clamp in `allocate`, which would make any channel look familiar.
        exact = self.control.is_exact(self.square(self.log_gains(samples).exp()))
        if not exact.all():
            warnings.warn(
                f"the convex form is not exact for {int((~exact).sum())} of the {len(exact)} "
                f"channels, first for number {int(exact.int().argmin()) + 1}: their powers keep "
                "the budget, but may be far from the best",
                stacklevel=2,
            )

    def sum_rate(self, powers: Tensor, batch: Batch) -> Tensor:
        return vecdot(batch["weights"], self.control.rates(self.square(batch["gains"]), powers))

    def score(self, decisions: Tensor, batch: Batch) -> Tensor:
        return 1 - self.sum_rate(decisions, batch) / self.sum_rate(batch["best"], batch)

    def fit_channel(self, data: Data) -> Policy:
        """A linear fit of each log gain, to its own estimate or to all: whichever decides best."""
        X, Y = self.deviations(data.sets["train"]), data.sets["train"]["gains"].log()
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
            "plug_in": lambda batch: self.allocate(batch["estimates"].log(), batch),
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


def _filled(option: str, value: Any, shape: tuple[int, ...], or_zero: bool = False) -> np.ndarray:
    """An option's positive numbers, as an array of the given shape."""
    try:
        array = np.broadcast_to(np.array(value, dtype=float), shape)
        extremes = array.min(), array.max()
    except ValueError:
        raise InputError(f"--data.{option} must have the shape {shape}") from None
    for extreme in extremes:
        check_positive("data", or_zero, **{option: extreme})
    return array
