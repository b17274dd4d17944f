"""Stigler's diet: the cheapest food that meets a day's needs, and what each need costs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import torch

from optlayers import ConvexLayer

from .._io.writing import write_table
from .._runs.plots import BLUE, ORANGE, figure, literal, print_table
from ..foods import DAYS_A_YEAR, Foods, read_foods

# A share of the whole cost below this is the solver's rounding, and is shown as zero.
NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class CheapestDiet:
    spending: np.ndarray  # dollars a day on each food
    shadow_prices: np.ndarray  # dollars a day for one more unit of each daily minimum
    maximum_prices: np.ndarray | None = None  # and for one more of each maximum, which is a saving

    @property
    def yearly_cost(self) -> float:
        return DAYS_A_YEAR * float(self.spending.sum())


def cheapest_diet(foods: Foods) -> CheapestDiet:
    """Minimize Σx over x ≥ 0 with b ≤ Ax ≤ c. The shadow prices are its gradient in b and c."""
    A, limited = foods.contents / foods.unit_prices, foods.limited
    x, bounds = cp.Variable(len(foods.names)), cp.Parameter((2, len(foods.nutrients)))
    constraints = [A @ x >= bounds[0], x >= 0]
    constraints += [A[i] @ x <= bounds[1, i] for i in np.flatnonzero(limited)]
    layer = ConvexLayer(cp.Problem(cp.Minimize(cp.sum(x)), constraints), [bounds], [x])
    maximum = np.where(limited, foods.limits, 0)
    needs = torch.tensor(np.stack([foods.minimum, maximum]), requires_grad=True)
    (diet,) = layer(needs)
    (gradient,) = torch.autograd.grad(diet.sum(), needs)

    spending, prices = diet.detach().numpy(), gradient.numpy()
    floor = NEGLIGIBLE * spending.sum()
    prices = np.where(abs(prices) * np.maximum(foods.minimum, A @ spending) > floor, prices, 0.0)
    return CheapestDiet(np.where(spending > floor, spending, 0.0), *prices)


def run(out: Path, foods: Path | None = None, requirements: Path | None = None) -> None:
    table = read_foods(foods, requirements)
    diet = cheapest_diet(table)
    yearly = DAYS_A_YEAR * diet.spending
    bought = [(table.names[j], yearly[j]) for j in np.argsort(-yearly) if yearly[j] > 0]
    columns: dict[str, Any] = {
        "nutrient": table.nutrients,
        "daily minimum": table.minimum,
        "supplied": table.contents @ (diet.spending / table.unit_prices),
        "shadow price": diet.shadow_prices,
    }
    if table.limited.any():
        columns |= {"daily maximum": table.limits, "its shadow price": diet.maximum_prices}
    needs, food_header = list(zip(*columns.values(), strict=True)), ["food", "dollars a year"]

    print_table(food_header, [(name, f"{dollars:.2f}") for name, dollars in bought])
    print_table(list(columns), [(name, *(f"{v:.6g}" for v in rest)) for name, *rest in needs])
    print("A shadow price is the dollars a day that one more unit of the limit would cost.")
    print(f"The cheapest diet costs ${diet.yearly_cost:.2f} a year.")
    write_table(out / "diet.csv", food_header, bought)
    write_table(out / "nutrients.csv", list(columns), needs)
    _draw(out, table, diet, bought)


def _draw(out: Path, table: Foods, diet: CheapestDiet, bought: list[tuple[str, float]]) -> None:
    title = literal(f"The cheapest diet costs ${diet.yearly_cost:.2f} a year")
    with figure(out, title, size=(13, max(5.5, 0.35 * len(table.nutrients)))) as canvas:
        left, right = canvas.subplots(1, 2)
        names, dollars = zip(*bought, strict=True)
        left.bar_label(left.barh(range(len(names)), dollars, color=BLUE), fmt="%.2f", padding=3)
        left.set(title="What to buy", xlabel="dollars a year")

        # By duality, the limits at their shadow prices add up to the cost of the diet.
        prices, limits = diet.shadow_prices, table.minimum
        if diet.maximum_prices is not None:
            prices = prices + diet.maximum_prices
            limits = np.where(diet.maximum_prices < 0, table.limits, limits)
        shares = DAYS_A_YEAR * prices * limits
        labels = [f"shadow price {price:.3g}" if price else "not binding" for price in prices]
        right.barh(range(len(shares)), shares, color=ORANGE)
        for row, (share, label) in enumerate(zip(shares, labels, strict=True)):
            right.annotate(label, (max(share, 0), row), (3, -4), textcoords="offset points")
        right.set(title="What each need costs", xlabel="dollars a year: limit × shadow price")
        for axes, ticks in ((left, names), (right, table.nutrients)):
            axes.set_yticks(range(len(ticks)), [literal(tick) for tick in ticks])
            axes.invert_yaxis()
        left.margins(x=0.15)
        right.set_xlim(1.1 * min(shares.min(), 0), 1.6 * shares.max())
