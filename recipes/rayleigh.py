"""Power control under strong interference: a network sets the prices of one convex step."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from matplotlib.figure import SubFigure
from torch import Tensor

from ._io.samples import Rules, Samples
from ._runs.results import color
from ._runs.rivals import train_rival
from ._wireless.channels import to_power_gains
from ._wireless.classical import best_known, greedy, rates, wmmse
from ._wireless.fading import RULES, Data, needed_ratio
from ._wireless.network import LinkNetwork
from ._wireless.step import ConvexStep, tangent_prices
from .errors import check_positive, warn
from .examples import Batch
from .recipe import Policy, Recipe

Method = Callable[[Tensor], Tensor]  # from gains over the noise to powers as shares of the cap

UNFAMILIAR = 10  # dB between the typical gains of training and of new channels


class Model(Recipe[Data]):
    name = "rayleigh"
    title = "Power control under Rayleigh fading: a network sets the prices of one convex step"
    score_name = "sum rate, bit/s/Hz"
    higher_is_better = True
    decision = "power"
    inputs = ("gains",)
    negligible = 1e-9
    drawn: ClassVar[tuple[str, ...]] = ("learned", "wmmse", "best_known")
    level: Tensor

    def __init__(self, layers: int = 6, width: int = 16, **common: Any) -> None:
        """A graph network on the links, before the convex step.

        Args:
            layers: Of the network.
            width: The size of a link's hidden state.
        """
        super().__init__(**common)
        check_positive("model", layers=layers, width=width)
        instance = common["instance"]
        self.noise, self.cap = instance["noise"], instance["cap"]
        self.minimum_rate = instance.get("minimum_rate", 0.0)
        self.links, ratio = math.isqrt(self.layout["gains"]), needed_ratio(self.minimum_rate)
        self.new_network = partial(LinkNetwork, layers, width, ratio)
        self.network, self.step = self.new_network(), ConvexStep(self.links, ratio, self.backend)
        self.register_buffer("level", torch.zeros(()))

    def prepare(self, data: Data) -> None:
        self.level = self.decibels(data.sets["train"]).median()

    def gains(self, batch: Batch) -> Tensor:
        """In units that make the noise and the cap 1."""
        return batch["gains"].unflatten(1, (self.links, self.links)) * (self.cap / self.noise)

    def decibels(self, batch: Batch) -> Tensor:
        return 10 * self.gains(batch).diagonal(dim1=1, dim2=2).mean(1).log10()

    def bits(self, powers: Tensor, batch: Batch) -> Tensor:
        """Each link's rate."""
        return rates(self.gains(batch), powers / self.cap) / math.log(2)

    def guess(self, gains: Tensor, logits: Tensor) -> Tensor:
        """The network's own powers, at which the interference is priced."""
        return logits.sigmoid()

    def forward(self, batch: Batch) -> Tensor:
        gains = self.gains(batch)
        logits = self.network(gains)
        # The factor lets a logit move the price, within e², even where its sigmoid is flat.
        prices = (
            tangent_prices(gains, self.guess(gains, logits)) * (-2 * (logits / 20).tanh()).exp()
        )
        return self.cap * self.step(gains, prices)

    def score(self, decisions: Tensor, batch: Batch) -> Tensor:
        return -self.bits(decisions, batch).sum(1)

    def reported(self, score: Tensor) -> Tensor:
        return -score

    def baselines(self, data: Data) -> dict[str, Policy]:
        def policy(method: Method) -> Policy:
            return lambda batch: self.cap * method(self.gains(batch))

        return {name: policy(method) for name, method in self.methods(data).items()}

    def methods(self, data: Data) -> dict[str, Method]:
        alone = self.without_layer(data, self.guess)
        return {
            "network_alone": alone,
            "layer_only_at_test": lambda gains: self.improve(gains, alone(gains)),
            "wmmse": lambda gains: wmmse(gains, torch.ones_like(gains[:, 0])),
            "greedy_on_off": greedy,
            "best_known": best_known,
        }

    def improve(self, gains: Tensor, powers: Tensor) -> Tensor:
        return self.step(gains, tangent_prices(gains, powers))

    def without_layer(
        self, data: Data, output: Callable[[Tensor, Tensor], Tensor], penalty: float = 0.0
    ) -> Method:
        """The same network, trained as long, with `output(gains, logits)` for its powers."""

        def loss(network: LinkNetwork, batch: Batch) -> Tensor:
            gains = self.gains(batch)
            bits = self.bits(self.cap * output(gains, network(gains)), batch)
            return (penalty * (self.minimum_rate - bits).relu() - bits).sum(1)

        network = self.new_network()
        train_rival(network, loss, data, self.steps_taken, self.learning_rate)
        return lambda gains: output(gains, network(gains))

    def rules(self) -> Rules:
        return RULES

    def read(self, path: Path) -> Samples:
        samples = super().read(path)
        to_power_gains(samples, "gains")
        return samples

    def check(self, samples: Batch) -> None:
        if abs(shift := self.decibels(samples).median() - self.level) > UNFAMILIAR:
            warn(
                f"these gains are {shift:+.0f} dB from those of training, so the powers may be far "
                "from the best: are they in the same units?"
            )

    def draw(self, canvas: SubFigure, test: Batch, decisions: dict[str, Tensor]) -> None:
        spread, powers = canvas.subplots(1, 2)
        for k, name in enumerate(self.drawn):
            style: dict[str, Any] = {"color": color(name), "label": name.replace("_", " ")}
            bits = self.bits(decisions[name], test)
            lost = self.bits(decisions[self.drawn[-1]], test).sum(1) - bits.sum(1)
            spread.ecdf(
                (bits.amin(1) if self.minimum_rate else lost).numpy(), lw=5 - 1.8 * k, **style
            )
            places = np.arange(self.links) + 0.27 * (k - 1)
            powers.bar(places, decisions[name][0].numpy(), 0.27, **style)
        rate = "the slowest link's rate" if self.minimum_rate else "sum rate below the best known"
        spread.set(title="Channel by channel", xlabel=f"{rate}, bit/s/Hz")
        spread.set_ylabel("share of channels with less")
        spread.legend(loc="lower right")
        powers.set(title="The first test channel", xlabel="link", ylabel="power")
        powers.locator_params(axis="x", integer=True)
