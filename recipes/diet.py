"""Predict food prices from features, so that the cheapest diet at those prices is really cheap."""

import warnings
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Literal

import cvxpy as cp
import numpy as np
import torch
from matplotlib.figure import SubFigure
from scipy.optimize import linprog
from torch import Tensor, nn
from torch.linalg import vecdot

from optlayers import ConvexLayer
from optlayers.decisions import BlackBox, Perturbed, PerturbedFenchelYoung, SPOPlus

from ._io.samples import width
from ._runs.plots import literal
from ._runs.results import beside_distribution, color
from .errors import InputError, check_positive
from .examples import Arrays, Batch, Examples
from .foods import DAYS_A_YEAR, read_foods
from .recipe import Policy, Recipe

Method = Literal["spo_plus", "smoothed", "black_box", "perturbed", "fenchel_young"]

FEATURES = 5
RIDGES = (1e-6, 0.3, 1.0, 2.0, 4.0)
FLOORS = (0.01, 0.05, 0.08, 0.12, 0.17, 0.25, 0.4)  # as shares of a food's mean price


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
        """
        super().__init__(**common)
        check_positive("data", samples=samples, cap=cap)
        check_positive("data", or_zero=True, swing=swing, noise=noise)
        if cap < 1:
            raise InputError(f"--data.cap must be at least 1 to leave room for a diet, not {cap}")
        self.samples, self.swing, self.noise = samples, swing, noise
        self.foods = table = read_foods(foods, requirements)
        whole = linprog(np.ones(len(table.names)), -table.contents, -table.minimum).fun
        self.instance = {
            "contents": table.contents.tolist(),
            "minimum": table.minimum.tolist(),
            "whole": float(whole),
            "cap": cap,
        }
        self.load({"features": [], "prices": table.names})

    def simulate(self) -> Arrays:
        features = self.random.normal(size=(self.samples, FEATURES))
        effects = self.random.normal(size=(FEATURES, len(self.foods.names))) / FEATURES**0.5
        prices = np.exp(self.random.normal(self.swing * features @ effects, self.noise))
        return {"features": features, "prices": prices}


class Model(Recipe[Data]):
    name = "diet"
    title = "Diet: prices learned for the decisions that they lead to"
    score_name = "regret"
    inputs = ("features",)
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
        problem = cp.Problem(cp.Minimize(cost), [A @ x >= b, x >= 0, x <= self.cap])
        return ConvexLayer(problem, parameters=[prices], variables=[x], backend=self.backend)

    def prepare(self, data: Data) -> None:
        for samples in data.sets.values():
            samples["best"] = self.decide(lambda batch: self.buy(batch["prices"]), samples)
        train = data.sets["train"]
        if train["best"].max() > 0.999 * self.cap * self.whole:
            warnings.warn("--data.cap limits some of the best diets: raise it", stacklevel=2)
        self.center, self.mean_prices = train["features"].mean(0), train["prices"].mean(0)
        varies = (train["features"] != train["features"][0]).any(0)
        self.spread = torch.where(varies, train["features"].std(0, correction=0), 1.0)
        self.least_squares = self.fit_prices(data)
        self.weight.data = self.least_squares[0].clone()
        self.floor.fill_(self.least_squares[1])

    def buy(self, prices: Tensor) -> Tensor:
        return self.whole * self.layer(prices)[0]

    def regressors(self, batch: Batch) -> Tensor:
        return nn.functional.pad((batch["features"] - self.center) / self.spread, (0, 1), value=1)

    def prices(self, weight: Tensor, floor: Tensor | float, batch: Batch) -> Tensor:
        """A linear model of each price over its mean, with a floor that keeps it positive."""
        linear = self.regressors(batch) @ weight
        return self.mean_prices * (linear.exp() if self.log_prices else linear).clamp(min=floor)

    def buy_with(self, fit: tuple[Tensor, Tensor | float], batch: Batch) -> Tensor:
        return self.buy(self.prices(*fit, batch))

    def forward(self, batch: Batch) -> Tensor:
        return self.buy_with((self.weight, self.floor), batch)

    def loss(self, batch: Batch) -> Tensor:
        # Prices in units of their overall mean, so that `smoothing` means the same for any data.
        unit = self.mean_prices.mean()
        predicted, true = self.prices(self.weight, self.floor, batch) / unit, batch["prices"] / unit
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

    def fit_prices(self, data: Data) -> tuple[Tensor, float]:
        """Least squares, with the ridge term and the floor on prices that decide best."""
        train = data.sets["train"]
        X, Y = self.regressors(train), train["prices"] / self.mean_prices
        Y = Y.log() if self.log_prices else Y
        penalty = len(X) * torch.eye(X.shape[1], dtype=X.dtype)
        penalty[-1, -1] = 0
        weights = [torch.linalg.solve(X.T @ X + ridge * penalty, X.T @ Y) for ridge in RIDGES]
        return self.tune(product(weights, FLOORS), self.buy_with, data.sets["validation"])

    def baselines(self, data: Data) -> dict[str, Policy]:
        return {
            "two_stage": partial(self.buy_with, self.least_squares),
            "mean_prices": lambda batch: self.buy(self.mean_prices.expand_as(batch["prices"])),
        }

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
