"""The sum-rate recipe's examples: channels, their estimates, and the weights of the links."""

from typing import Any

import numpy as np
import torch

from .._io.samples import Rules, Samples
from ..errors import InputError, check_positive, warn
from ..examples import Arrays, Examples
from ..power_control import PowerControl
from .channels import to_power_gains, warn_if_faint

# Simulated gains are log-uniform in these ranges, and weights are uniform in theirs.
DIRECT, CROSS, WEIGHTS = (0.2, 2.0), (0.002, 0.02), (0.5, 1.5)
LOCAL_REFERENCE = (
    "so the best sum rate is taken from local searches by WMMSE. "
    "`optlayers train rayleigh` is made for strong interference"
)
RULES = Rules(positive=["weights"], optional=["weights"], channels=["estimates", "gains"])


class Data(Examples):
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
        exact_only: bool = False,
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
            exact_only: Leave out a file's channels for which the convex form is not exact.
        """
        super().__init__(**common)
        check_positive("data", links=links, samples=samples)
        check_positive("data", or_zero=True, bias=bias, error=error)
        self.links, self.samples, self.bias, self.error = links, samples, bias, error
        self.gains, self.weights = gains, weights
        self.noise, self.budget, self.power_costs = noise, budget, power_costs
        self.exact_only = exact_only
        self.load({"estimates": 0, "gains": 0, "weights": 0})
        self.instance |= self.network(self.instance["layout"]["weights"])

    def network(self, links: int) -> dict[str, Any]:
        limits = _filled("budget", self.budget, np.shape(self.budget) or (1,))
        costs = _filled("power_costs", self.power_costs or 1, (len(limits), links), or_zero=True)
        if not costs.any(axis=0).all() or not costs.any(axis=1).all():
            raise InputError("--data.power_costs needs a positive entry in every row and column")
        noise = _filled("noise", self.noise, (links,))
        return {"noise": noise.tolist(), "budgets": (costs / limits[:, None]).tolist()}

    def rules(self) -> Rules:
        return RULES

    def clean(self, samples: Samples) -> Samples:
        links = to_power_gains(samples, "estimates", "gains")
        weights = samples.fields.setdefault("weights", np.ones((len(samples.numbers), links)))
        if weights.shape[1] != links:
            raise InputError(f"{samples.path}: {links} links, but {weights.shape[1]} weights")
        inexact = self.review(str(samples.path), samples.fields["gains"], links)
        if inexact.any():
            where = f"{samples.path}, {samples.which(inexact)}: the convex form is not exact"
            if self.exact_only and inexact.all():
                raise InputError(f"{where}, so none is left: try `optlayers train rayleigh`")
            if self.exact_only:
                warn(f"{where}, so these are left out")
                samples = samples.take(~inexact)
            else:
                warn(f"{where}, {LOCAL_REFERENCE}; --data.exact_only true leaves these out")
        return super().clean(samples)

    def review(self, source: str, gains: np.ndarray, links: int) -> np.ndarray:
        """Warn of signals lost in the noise, and find the channels beyond the convex form."""
        control = PowerControl(**self.network(links))
        channels = torch.from_numpy(gains).unflatten(1, (links, links))
        warn_if_faint(source, control.best_snr(channels).numpy())
        return ~control.is_exact(channels).numpy()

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
        if inexact := self.review("the simulation", gains, self.links).sum():
            warn(
                f"the convex form is not exact for {inexact} simulated channels, {LOCAL_REFERENCE}"
            )
        bias = self.random.normal(0, self.bias, self.links**2)
        estimates = gains * np.exp(self.random.normal(bias, self.error, gains.shape))
        return {"estimates": estimates, "gains": gains, "weights": weights}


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
