"""Examples for power control with a cap on each link: channels of any strength."""

from typing import Any

import numpy as np
import torch

from .._io.samples import Rules, Samples
from ..errors import InputError, check_positive, warn
from ..examples import Arrays, Examples
from .channels import to_power_gains, warn_if_faint
from .classical import can_meet

RULES = Rules(channels=["gains"])
# The layer aims this much above the ratio that a minimum rate needs, so rounding cannot miss it.
MARGIN = 1e-6
MOST_DRAWS = 100  # for each channel that is kept


def needed_ratio(minimum_rate: float) -> float:
    """The signal to interference and noise ratio that the layer demands, for a rate in bits."""
    return (2**minimum_rate - 1) * (1 + MARGIN)


class Data(Examples):
    def __init__(
        self,
        links: int = 10,
        noise: float = 1.0,
        cap: float = 1.0,
        direct: float = 1.0,
        samples: int = 10000,
        **common: Any,
    ) -> None:
        """Channels under Rayleigh fading, or your own `gains` by receiver and transmitter.

        Args:
            links: How many links to simulate.
            noise: The noise power at a receiver.
            cap: The most power that a link may use.
            direct: The mean of a link's own simulated gain. That of a cross gain is 1.
            samples: How many channels to simulate.
        """
        super().__init__(**common)
        check_positive("data", links=links, noise=noise, cap=cap, direct=direct, samples=samples)
        self.links, self.direct, self.samples, self.scale = links, direct, samples, cap / noise
        self.instance = {"noise": noise, "cap": cap}
        self.load({"gains": 0})

    def rules(self) -> Rules:
        return RULES

    def clean(self, samples: Samples) -> Samples:
        links = to_power_gains(samples, "gains")
        own = samples.fields["gains"][:, :: links + 1]
        warn_if_faint(samples.path, self.scale * own.max(axis=1))
        return super().clean(samples)

    def simulate(self) -> Arrays:
        gains = self.random.exponential(size=(self.samples, self.links**2))
        gains[:, :: self.links + 1] *= self.direct
        return {"gains": gains}


class FeasibleData(Data):
    def __init__(self, minimum_rate: float = 0.25, **common: Any) -> None:
        """Channels on which every link can have a minimum rate. The others are left out.

        Args:
            minimum_rate: What each link must get, in bit/s/Hz.
        """
        check_positive("data", minimum_rate=minimum_rate)
        self.ratio = needed_ratio(min(minimum_rate, 1000))
        super().__init__(**common)
        self.instance["minimum_rate"] = minimum_rate

    def clean(self, samples: Samples) -> Samples:
        samples = super().clean(samples)
        if not (fits := feasible(self.scale * samples.fields["gains"], self.ratio)).any():
            raise InputError(f"{samples.path}: no channel can meet --data.minimum_rate")
        if not fits.all():
            where = f"{samples.path}, {samples.which(~fits)}"
            warn(f"{where}: left out, as no powers meet the minimum rates")
        return samples.take(fits)

    def simulate(self) -> Arrays:
        kept: list[np.ndarray] = []
        for _ in range(MOST_DRAWS):
            gains = super().simulate()["gains"]
            kept.extend(gains[feasible(self.scale * gains, self.ratio)])
            if len(kept) >= self.samples:
                return {"gains": np.stack(kept[: self.samples])}
        raise InputError(
            f"fewer than one simulated channel in {MOST_DRAWS} can meet --data.minimum_rate: "
            "lower it, or raise --data.direct"
        )


def feasible(gains: np.ndarray, ratio: float) -> np.ndarray:
    """For flat gains over the noise: whether the ratio can be met, with room for the layer."""
    links = round(gains.shape[1] ** 0.5)
    channels = torch.from_numpy(gains).unflatten(1, (links, links))
    return can_meet(channels, ratio * (1 + MARGIN)).numpy()
