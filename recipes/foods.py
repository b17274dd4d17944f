"""The tables of a diet problem: what each food holds, and what a day requires."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ._io.tables import Table, read_table
from .errors import InputError

DATASETS = Path(__file__).parent / "datasets"
DAYS_A_YEAR = 365


@dataclass(frozen=True)
class Foods:
    names: list[str]
    nutrients: list[str]
    contents: np.ndarray  # (nutrients, foods), for a dollar spent on the food
    minimum: np.ndarray  # (nutrients,), for a day


def read_foods(foods: Path | None = None, requirements: Path | None = None) -> Foods:
    """Read both tables. Where a file is not given, Stigler's stands in."""
    needs = read_table(
        requirements or DATASETS / "stigler_requirements.csv", ["nutrient", "daily_minimum"]
    )
    nutrients = needs.names(needs.column("nutrient"))
    minimum = _amounts(needs, ["daily_minimum"])[:, 0]
    if not minimum.any():
        raise InputError(f"{needs.path}: every daily minimum is zero, so there is no diet to find")

    table = read_table(foods or DATASETS / "stigler_foods.csv", ["food", *nutrients])
    names = table.names(table.column("food"))
    contents = _amounts(table, nutrients).T
    for i in np.flatnonzero((minimum > 0) & ~contents.any(axis=1)):
        raise InputError(f"{table.path}: no diet is possible, as no food has any {nutrients[i]!r}")
    return Foods(names, nutrients, contents, minimum)


def _amounts(table: Table, names: list[str]) -> np.ndarray:
    columns = [table.column(name) for name in names]
    values = table.numbers(columns)
    for i, j in np.argwhere(values < 0):
        raise InputError(f"{table.place(i, columns[j])}: {values[i, j]:g} is a negative amount")
    return values
