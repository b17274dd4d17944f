"""Predict food prices from features, so that the cheapest diet at those prices is really cheap."""

from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from matplotlib.figure import SubFigure
from torch import Tensor, nn
from torch.linalg import vecdot

from optlayers import ConvexLayer
from optlayers.decisions import BlackBox, Perturbed, PerturbedFenchelYoung, SPOPlus

from ._diet.data import Data, fill_gaps
from ._io.dates import in_time_order
from ._io.fields import width
from ._io.samples import Rules, Samples, read_samples
from ._runs.plots import literal
from ._runs.results import beside_distribution, color
from .errors import check_positive, warn
from .examples import Batch
from .foods import DAYS_A_YEAR
from .recipe import Policy, Recipe

Method = Literal["spo_plus", "smoothed", "black_box", "perturbed", "fenchel_young"]

RIDGES = (1e-6, 0.3, 1.0, 2.0, 4.0)
FLOORS = (0.01, 0.05, 0.08, 0.12, 0.17, 0.25, 0.4)  # as shares of a food's usual price


class Fit(NamedTuple):
    """A linear model of each price over its usual one, or of the logarithm of that."""

    weight: Tensor
    floor: Tensor | float  # keeps the price positive
    logarithm: bool


class Model(Recipe[Data]):
    name = "diet"
    title = "Diet: prices learned for the decisions that they lead to"
    score_name = "regret"
    inputs = ("features",)
    guarantee = "diets that meet every requirement"
    negligible = 1e-9
    center: Tensor
    spread: Tensor
    mean_prices: Tensor
    floor: Tensor

    def __init__(
        self,
        method: Method = "spo_plus",
        log_prices: bool = False,
        smoothing: float = 0.1,
        perturbations: int = 32,
        **common: Any,
    ) -> None:
        """A linear model of the prices, before the diet's linear program.

        Args:
            method: How a gradient gets through the linear program.
            log_prices: Whether the logarithm of a price, not the price, is linear in the features.
            smoothing: How far the method departs from the exact program, relative to the prices.
            perturbations: The draws a sample. perturbed needs dozens; fenchel_young does with few.
        """
        super().__init__(**common)
        check_positive("model", smoothing=smoothing, perturbations=perturbations)
        self.method, self.log_prices = method, log_prices
        self.smoothing, self.perturbations = smoothing, perturbations
        self.whole, self.cap = common["instance"]["whole"], common["instance"]["cap"]
        self.layer = self.diet_layer(common["instance"], smoothing=0)
        if method == "smoothed":
            self.smoothed = self.diet_layer(common["instance"], smoothing)

        features, foods = width(self.layout["features"]), width(self.layout["prices"])
        self.looks_ahead = "last_prices" in self.layout
        features += foods * self.looks_ahead
        self.weight = nn.Parameter(torch.zeros(features + 1, foods))
        self.register_buffer("center", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))
        self.register_buffer("mean_prices", torch.ones(foods))
        self.register_buffer("floor", torch.zeros(()))

    def diet_layer(self, instance: dict[str, Any], smoothing: float) -> ConvexLayer:
        """From prices to a diet. Its amounts are in units of `whole`, and so are near 1."""
        A, b = np.array(instance["contents"]), np.array(instance["minimum"]) / self.whole
        x, prices = cp.Variable(A.shape[1]), cp.Parameter(A.shape[1])
        cost = prices @ x + smoothing * cp.sum_squares(x) / 2 if smoothing else prices @ x
        # Without the cap, one negative price would make the program unbounded.
        constraints = [A @ x >= b, x >= 0, x <= self.cap]
        maximum = np.array(instance.get("maximum", [])) / self.whole
        if len(limited := np.flatnonzero(np.isfinite(maximum))):
            constraints.append(A[limited] @ x <= maximum[limited])
        problem = cp.Problem(cp.Minimize(cost), constraints)
        return ConvexLayer(problem, parameters=[prices], variables=[x], backend=self.backend)

    def prepare(self, data: Data) -> None:
        for samples in data.sets.values():
            samples["best"] = self.decide(lambda batch: self.buy(batch["prices"]), samples)
        train = data.sets["train"]
        if train["best"].max() > 0.999 * self.cap * self.whole:
            warn("--data.cap limits some of the best diets: raise it")
        features = self.features(train)
        self.center, self.mean_prices = features.mean(0), train["prices"].mean(0)
        varies = (features != features[0]).any(0)
        self.spread = torch.where(varies, features.std(0, correction=0), 1.0)
        self.least_squares = self.fit_prices(data, self.log_prices)
        self.weight.data = self.least_squares.weight.clone()
        self.floor.fill_(self.least_squares.floor)

    def buy(self, prices: Tensor) -> Tensor:
        return self.whole * self.layer(prices)[0]

    def features(self, batch: Batch) -> Tensor:
        """With a horizon, these include how dear each food is beside the others."""
        if not self.looks_ahead:
            return batch["features"]
        logs = batch["last_prices"].log()
        return torch.cat([batch["features"], logs - logs.mean(1, keepdim=True)], 1)

    def regressors(self, batch: Batch) -> Tensor:
        standard = (self.features(batch) - self.center) / self.spread
        return nn.functional.pad(standard, (0, 1), value=1)

    def usual_prices(self, batch: Batch) -> Tensor:
        return batch["last_prices"] if self.looks_ahead else self.mean_prices

    def prices(self, fit: Fit, batch: Batch) -> Tensor:
        linear = self.regressors(batch) @ fit.weight
        ratios = linear.exp() if fit.logarithm else linear
        return self.usual_prices(batch) * ratios.clamp(min=fit.floor)

    def buy_with(self, fit: Fit, batch: Batch) -> Tensor:
        return self.buy(self.prices(fit, batch))

    @property
    def learned(self) -> Fit:
        return Fit(self.weight, self.floor, self.log_prices)

    def forward(self, batch: Batch) -> Tensor:
        return self.buy_with(self.learned, batch)

    def loss(self, batch: Batch) -> Tensor:
        # Prices in units of their overall mean, so that `smoothing` means the same for any data.
        unit = self.mean_prices.mean()
        predicted, true = self.prices(self.learned, batch) / unit, batch["prices"] / unit
        best = batch["best"] / self.whole
        least = vecdot(true, best)
        # Noise that took a price below zero would buy that food up to its cap.
        noise = self.perturbations, self.smoothing / 4
        match self.method:
            case "spo_plus":  # At full size, the true prices would make many of 2ĉ - c negative.
                return SPOPlus(self.layer)(predicted, self.smoothing * true, best=best) / least
            case "fenchel_young":
                return PerturbedFenchelYoung(self.layer, *noise)(predicted, best=best)
            case "smoothed":
                (chosen,) = self.smoothed(predicted)
            case "perturbed":
                chosen = Perturbed(self.layer, *noise)(predicted)
            case "black_box":  # The mean over the batch will divide the gradient by its size.
                chosen = BlackBox(self.layer, self.smoothing * len(true))(predicted)
        return vecdot(true, chosen) / least - 1

    def score(self, decisions: Tensor, batch: Batch) -> Tensor:
        return vecdot(batch["prices"], decisions) / vecdot(batch["prices"], batch["best"]) - 1

    def fit_prices(self, data: Data, logarithm: bool) -> Fit:
        """Least squares, with the ridge term and the floor on prices that decide best."""
        train = data.sets["train"]
        X, Y = self.regressors(train), train["prices"] / self.usual_prices(train)
        Y = Y.log() if logarithm else Y
        penalty = len(X) * torch.eye(X.shape[1], dtype=X.dtype)
        penalty[-1, -1] = 0
        weights = [torch.linalg.solve(X.T @ X + ridge * penalty, X.T @ Y) for ridge in RIDGES]
        fits = (Fit(weight, floor, logarithm) for weight, floor in product(weights, FLOORS))
        return self.tune(fits, self.buy_with, data.sets["validation"])

    def baselines(self, data: Data) -> dict[str, Policy]:
        # A run that is taken further has the earlier run's scaling, which the first fit had not.
        same = self.fit_prices(data, self.log_prices) if self.earlier_steps else self.least_squares
        logarithmic = same if self.log_prices else self.fit_prices(data, logarithm=True)
        rivals: dict[str, Policy] = {
            "log_prices": partial(self.buy_with, logarithmic),
            "two_stage": partial(self.buy_with, same),
            "mean_prices": lambda batch: self.buy(self.mean_prices.expand_as(batch["prices"])),
        }
        if self.looks_ahead:
            rivals["last_prices"] = lambda batch: self.buy(batch["last_prices"])
        return rivals

    def read(self, path: Path) -> Samples:
        if not self.looks_ahead:
            return super().read(path)
        # The prices known are a history's `prices`, or the `last_prices` of a run's test set.
        layout = {name: columns for name, columns in self.layout.items() if columns}
        either = ["prices", "last_prices"]
        rules = Rules(either, optional=either[1:], gaps=either[:1], array_order=self.array_order)
        samples = read_samples(path, layout, rules)
        if "last_prices" not in samples.fields:
            samples = fill_gaps(in_time_order(samples), "prices")
            samples.fields["last_prices"] = samples.fields["prices"]
        samples.fields.setdefault("features", np.empty((len(samples.numbers), 0)))
        return samples

    def decision_names(self, size: int) -> list[str]:
        return self.layout["prices"]

    def facts(self, test: Batch) -> dict[str, float]:
        return {
            "best_yearly_cost": DAYS_A_YEAR * float(vecdot(test["prices"], test["best"]).mean())
        }

    def draw(self, canvas: SubFigure, test: Batch, decisions: dict[str, Tensor]) -> None:
        foods = beside_distribution(canvas, self, test, decisions)
        diets = {"best": test["best"], **{k: decisions[k] for k in ("learned", "two_stage")}}
        spent = {k: DAYS_A_YEAR * (test["prices"] * diet).mean(0) for k, diet in diets.items()}
        largest = torch.stack(list(spent.values())).amax(0).sort(descending=True)
        shown = largest.indices[largest.values > 1e-4 * largest.values[0]][:7]
        for k, (name, dollars) in enumerate(spent.items()):
            rows = np.arange(len(shown)) + 0.27 * (k - 1)
            foods.barh(
                rows, dollars[shown].numpy(), 0.27, color=color(name), label=name.replace("_", " ")
            )
        foods.set_yticks(range(len(shown)), [literal(self.layout["prices"][j]) for j in shown])
        foods.set(title="Where most of the money goes", xlabel="dollars a year")
        foods.invert_yaxis()
        foods.legend(loc="lower right")
