"""Stigler's diet: the cheapest food that meets a day's needs, and what each need costs."""

from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import torch

from optlayers import ConvexLayer

from .._io.tables import write_table
from .._runs.plots import BLUE, ORANGE, figure, literal, print_table
from ..foods import DAYS_A_YEAR, Foods, read_foods

# A share of the whole cost below this is the solver's rounding, and is shown as zero.
NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class CheapestDiet:
    spending: np.ndarray  # dollars a day on each food
    shadow_prices: np.ndarray  # dollars a day for one more unit of each daily minimum

    @property
    def yearly_cost(self) -> float:
        return DAYS_A_YEAR * float(self.spending.sum())


def cheapest_diet(foods: Foods) -> CheapestDiet:
    """Minimize Σx over x ≥ 0 with Ax ≥ b. The shadow prices are the cost's gradient in b."""
    x, b = cp.Variable(len(foods.names)), cp.Parameter(len(foods.nutrients))
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [foods.contents @ x >= b, x >= 0])
    minimum = torch.tensor(foods.minimum, requires_grad=True)
    (diet,) = ConvexLayer(problem, parameters=[b], variables=[x])(minimum)
    (gradient,) = torch.autograd.grad(diet.sum(), minimum)

    spending, prices = diet.detach().numpy(), gradient.numpy()
    floor = NEGLIGIBLE * spending.sum()
    return CheapestDiet(
        np.where(spending > floor, spending, 0.0),
        np.where(
            prices * np.maximum(foods.minimum, foods.contents @ spending) > floor, prices, 0.0
        ),
    )


def run(out: Path, foods: Path | None = None, requirements: Path | None = None) -> None:
    table = read_foods(foods, requirements)
    diet = cheapest_diet(table)
    yearly = DAYS_A_YEAR * diet.spending
    bought = [(table.names[j], yearly[j]) for j in np.argsort(-yearly) if yearly[j] > 0]
    supplied = table.contents @ diet.spending
    needs = list(zip(table.nutrients, table.minimum, supplied, diet.shadow_prices, strict=True))
    food_header = ["food", "dollars a year"]
    needs_header = ["nutrient", "daily minimum", "supplied", "shadow price"]

    print_table(food_header, [(name, f"{dollars:.2f}") for name, dollars in bought])
    print_table(needs_header, [(name, *(f"{v:.6g}" for v in rest)) for name, *rest in needs])
    print("A shadow price is the dollars a day that one more unit of the minimum would cost.")
    print(f"The cheapest diet costs ${diet.yearly_cost:.2f} a year.")
    write_table(out / "diet.csv", food_header, bought)
    write_table(out / "nutrients.csv", needs_header, needs)
    _draw(out, table, diet, bought)


def _draw(out: Path, table: Foods, diet: CheapestDiet, bought: list[tuple[str, float]]) -> None:
    title = literal(f"The cheapest diet costs ${diet.yearly_cost:.2f} a year")
    with figure(out, title, size=(13, max(5.5, 0.35 * len(table.nutrients)))) as canvas:
        left, right = canvas.subplots(1, 2)
        names, dollars = zip(*bought, strict=True)
        left.bar_label(left.barh(range(len(names)), dollars, color=BLUE), fmt="%.2f", padding=3)
        left.set(title="What to buy", xlabel="dollars a year")

        # By duality, the minimums at their shadow prices add up to the cost of the diet.
        shares = DAYS_A_YEAR * diet.shadow_prices * table.minimum
        labels = [
            f"shadow price {price:.3g}" if price else "not binding" for price in diet.shadow_prices
        ]
        right.bar_label(right.barh(range(len(shares)), shares, color=ORANGE), labels, padding=3)
        right.set(title="What each need costs", xlabel="dollars a year: minimum × shadow price")
        for axes, ticks in ((left, names), (right, table.nutrients)):
            axes.set_yticks(range(len(ticks)), [literal(tick) for tick in ticks])
            axes.invert_yaxis()
        left.margins(x=0.15)
        right.margins(x=0.55)
