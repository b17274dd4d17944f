"""The diet's examples: each day's features and prices, simulated or from a user's history."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._io.dates import in_time_order
from .._io.samples import Rules, Samples
from ..errors import InputError, check_positive, listing, warn
from ..examples import Arrays, Examples
from ..foods import read_foods

FEATURES = 5


class Data(Examples):
    positive = ("prices",)

    def __init__(
        self,
        foods: Path | None = None,
        requirements: Path | None = None,
        cap: float = 30.0,
        samples: int = 6000,
        swing: float = 0.8,
        noise: float = 0.1,
        horizon: int | None = None,
        **common: Any,
    ) -> None:
        """The foods, and each day's features and prices.

        Args:
            foods: A table of foods in place of Stigler's.
            requirements: A table of requirements in place of Stigler's.
            cap: The most of any one food, in multiples of the whole diet when all prices are 1.
            samples: How many days to simulate.
            swing: The standard deviation of the part of a log price that the features explain.
            noise: The standard deviation of the rest.
            horizon: Decide from a row's prices and features what to buy this many rows later.
                It is 1 for a file with no features.
        """
        super().__init__(**common)
        check_positive("data", samples=samples, cap=cap)
        check_positive("data", or_zero=True, swing=swing, noise=noise, horizon=horizon or 0)
        if cap < 1:
            raise InputError(f"--data.cap must be at least 1 to leave room for a diet, not {cap}")
        if horizon and not self.files["train"]:
            raise InputError("--data.horizon needs a history of prices in --data.train")
        self.samples, self.swing, self.noise, self.horizon = samples, swing, noise, horizon
        self.foods = table = read_foods(foods, requirements)
        if table.prices is not None and self.files["train"]:
            warn(f"{foods}: its column of prices is left out, as {self.files['train']} has them")
        self.instance = {
            "contents": table.contents.tolist(),
            "minimum": table.minimum.tolist(),
            "maximum": table.limits.tolist(),
            "whole": table.smallest_diet(),
            "cap": cap,
        }
        self.load({"features": [], "prices": table.names})

    def rules(self) -> Rules:
        return Rules(self.positive, optional=["features"], gaps=["features", "prices"])

    def clean(self, samples: Samples) -> Samples:
        if "features" not in samples.fields:
            samples.fields["features"] = np.empty((len(samples.numbers), 0))
            if self.horizon is None:
                warn(f"{samples.path} has no features: each row is predicted from the one before")
                self.horizon = 1
        if self.horizon:
            self.split = self.split or "time"
        samples = in_time_order(samples) if self.horizon else super().clean(samples)
        if self.horizon or self.split == "time":
            samples = fill_gaps(samples, "prices")
        return _without_gaps(self._look_ahead(samples, self.horizon) if self.horizon else samples)

    def _look_ahead(self, samples: Samples, rows: int) -> Samples:
        """Each row with its own prices as `last_prices`, and those of a later row as `prices`."""
        prices = samples.fields["prices"]
        if len(prices) <= rows:
            raise InputError(f"{samples.path}: {len(prices)} rows are too few to look {rows} ahead")
        early = samples.take(np.arange(len(prices) - rows))
        early.fields |= {"prices": prices[rows:], "last_prices": prices[:-rows]}
        early.layout["last_prices"] = self.foods.names
        return early

    def simulate(self) -> Arrays:
        features = self.random.normal(size=(self.samples, FEATURES))
        effects = self.random.normal(size=(FEATURES, len(self.foods.names))) / FEATURES**0.5
        swings = np.exp(self.random.normal(self.swing * features @ effects, self.noise))
        return {"features": features, "prices": self.foods.unit_prices * swings}


def fill_gaps(samples: Samples, field: str) -> Samples:
    """A missing price is the last one known. Rows before every food has had one are left out."""
    given = samples.fields[field]
    foods = np.array(samples.layout[field])
    if len(never := foods[np.isnan(given).all(axis=0)]):
        raise InputError(f"{samples.path} has no price at all for {listing(never.tolist())}")
    samples.fields[field] = filled = pd.DataFrame(given).ffill().to_numpy(copy=True)
    early = np.isnan(filled).any(axis=1)
    if early.any():
        last = listing(foods[np.isnan(filled[early][-1])].tolist())
        warn(f"{samples.path}, {samples.which(early)}: left out, as before any price for {last}")
    if (gaps := np.isnan(given[~early]).sum(axis=0)).any():
        counts = ", ".join(f"{foods[j]} {gaps[j]}" for j in np.argsort(-gaps) if gaps[j])
        warn(f"{samples.path}: missing prices are taken to be the last ones known: {counts}")
    return samples.take(~early)


def _without_gaps(samples: Samples) -> Samples:
    gaps = np.isnan(np.hstack(list(samples.fields.values()))).any(axis=1)
    if gaps.all():
        raise InputError(f"{samples.path}: every {samples.noun} has a number missing")
    if gaps.any():
        hint = " (--data.split time fills a gap with the last price known)"
        hint *= bool(np.isnan(samples.fields["prices"]).any())
        warn(f"{samples.path}, {samples.which(gaps)}: left out, as a number is missing{hint}")
    return samples.take(~gaps)
