"""The tables of a diet problem: what each food holds and costs, and what a day requires."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

from ._io.cells import CURRENCY_CODES, MISSING, key, split_unit
from ._io.tables import Table, read_table
from .errors import InputError, listing, warn

DATASETS = Path(__file__).parent / "datasets"
DAYS_A_YEAR = 365

# What each column may be called. Messages use the first name.
FOOD = ("food", "foods", "food_name", "name", "item", "product", "ingredient", "description")
NUTRIENT = ("nutrient", "nutrients", "nutrient_name", "name")
MINIMUM = (
    "daily_minimum",
    "minimum",
    "min",
    "daily_min",
    "minimum_per_day",
    "at_least",
    "lower_bound",
    "lower_limit",
    "requirement",
    "daily_requirement",
    "required",
    "rda",
)
MAXIMUM = (
    "daily_maximum",
    "maximum",
    "max",
    "daily_max",
    "maximum_per_day",
    "at_most",
    "upper_bound",
    "upper_limit",
    "ul",
)
NO_LIMIT = (*MISSING, "inf", "Inf", "∞", "none")
# A price may name its currency and its amount, but no more: Stigler's price_cents_1939 is none.
PRICE = re.compile(
    r"(unit_)?(prices?|cost|preis|prix|precio|prezzo|prijs|preço|pris|cena|цена)"
    rf"((_in)?_({CURRENCY_CODES.lower()}|dollars|euros?))?(_per_.+)?"
)
CENTS = ("cent", "cents", "ct", "¢", "p", "pence")
GRAMS = {"kg": 1e3, "g": 1.0, "mg": 1e-3, "μg": 1e-6, "ug": 1e-6, "mcg": 1e-6}
CALORIES = {"kcal": 1.0, "kj": 1 / 4.184}


@dataclass(frozen=True)
class Foods:
    names: list[str]
    nutrients: list[str]
    contents: np.ndarray  # (nutrients, foods), for the amount of the food that its row describes
    minimum: np.ndarray  # (nutrients,), for a day
    maximum: np.ndarray | None = None  # (nutrients,), and infinite where there is none
    prices: np.ndarray | None = None  # (foods,). Without them, each amount is a dollar's worth.

    @property
    def limits(self) -> np.ndarray:
        return np.full(len(self.nutrients), np.inf) if self.maximum is None else self.maximum

    @property
    def limited(self) -> np.ndarray:
        return np.isfinite(self.limits)

    @property
    def unit_prices(self) -> np.ndarray:
        return np.ones(len(self.names)) if self.prices is None else self.prices

    def smallest_diet(self) -> float | None:
        """The least total amount of food that meets the requirements, if any does."""
        A = np.vstack([-self.contents, self.contents[self.limited]])
        b = np.concatenate([-self.minimum, self.limits[self.limited]])
        return linprog(np.ones(len(self.names)), A, b).fun


def read_foods(foods: Path | None = None, requirements: Path | None = None) -> Foods:
    """Read both tables. Where a file is not given, Stigler's stands in."""
    needs = read_table(requirements or DATASETS / "stigler_requirements.csv", NUTRIENT + MINIMUM)
    nutrients, minimum, maximum, units = _read_needs(needs)
    bare = [_name_and_unit(name)[0] for name in nutrients]

    def names_nutrients(cells: list[str]) -> bool:
        found = {_name_and_unit(cell)[0] for cell in cells}.intersection(bare)
        return len(found) >= min(2, len(set(bare)))

    table = read_table(foods or DATASETS / "stigler_foods.csv", ["food", *bare], names_nutrients)
    columns = [_nutrient_column(table, name) for name in nutrients]
    contents = np.stack([_in_unit(table, j, unit) for j, unit in zip(columns, units, strict=True)])
    name, price = _name_column(table, FOOD), _price_column(table)
    prices = None if price is None else _read_prices(table, price, columns)
    if foods:
        table.name_the_rest({name, price, *columns})
        if price is None and any(re.search("price|cost", key(cell)) for cell in table.header):
            warn(f"{foods}: no column is called just 'price', so each row is a dollar's worth")

    for i in np.flatnonzero((minimum > 0) & ~contents.any(axis=1)):
        raise InputError(f"{table.path}: no diet is possible, as no food has any {nutrients[i]!r}")
    result = Foods(table.names(name), nutrients, contents, minimum, maximum, prices)
    if result.smallest_diet() is None:
        limited = listing(nutrients[i] for i in np.flatnonzero(result.limited))
        raise InputError(f"{needs.path}: no diet meets the minima within the maxima of {limited}")
    return result


def _read_needs(needs: Table) -> tuple[list[str], np.ndarray, np.ndarray, list[str]]:
    """The nutrients, their minima and maxima, and the unit of each."""
    name, low = _name_column(needs, NUTRIENT), needs.column(*MINIMUM)
    high, unit = needs.find(*MAXIMUM), needs.find("unit", "units")
    nutrients = needs.names(name)
    beside = [""] * len(nutrients) if unit is None else needs.text(unit)
    sources = zip(needs.units(low), beside, nutrients, strict=True)
    units = [own or other or _name_and_unit(nutrient)[1] for own, other, nutrient in sources]
    minimum = _amounts(needs, low, gaps=() if high is None else MISSING)
    maximum = (
        np.full(len(units), np.nan) if high is None else _in_unit(needs, high, units, NO_LIMIT)
    )
    for i in np.flatnonzero(np.isnan(minimum) & np.isnan(maximum)):
        raise InputError(f"{needs.place(i, low)}: the number is missing")
    if len(blank := np.flatnonzero(np.isnan(minimum))):
        warn(f"{needs.path}: there is no minimum for {listing(nutrients[i] for i in blank)}")
    for i in np.flatnonzero(minimum > maximum):
        raise InputError(f"{needs.place(i, low)}: the minimum is above the maximum")
    if not (minimum > 0).any():
        raise InputError(f"{needs.path}: every daily minimum is zero, so there is no diet to find")
    needs.name_the_rest({name, low, high, unit})
    return nutrients, np.nan_to_num(minimum), np.nan_to_num(maximum, nan=np.inf), units


def _price_column(table: Table) -> int | None:
    keys = (key(split_unit(cell)[0].replace("/", " per ")) for cell in table.header)
    found = [j for j, name in enumerate(keys) if PRICE.fullmatch(name)]
    if len(found) < 2:
        return found[0] if found else None
    if (plain := table.find("price")) is None:
        names = listing(table.header[j] for j in found)
        raise InputError(f"{table.path}: the price may be any of {names}: call one just 'price'")
    return plain


def _read_prices(table: Table, column: int, nutrients: list[int]) -> np.ndarray:
    prices, unit = table.numbers([column])[:, 0], table.unit(column)
    for i in np.flatnonzero(prices <= 0):
        raise InputError(f"{table.place(i, column)}: {prices[i]:g} is not a positive price")
    basis = _per(unit)[1] or _per(split_unit(table.header[column])[0].replace("_", " "))[1]
    if basis and (others := {_per(table.grid.units[j])[1] for j in nutrients}):
        if different := others - {basis, ""}:
            raise InputError(
                f"{table.path}: the price is per {basis}, but nutrients are per {different.pop()}"
            )
        if others != {basis}:
            warn(f"{table.path}: the price is per {basis}, so the nutrients are taken to be too")
    return prices / 100 if _per(unit)[0] in CENTS else prices


def _name_column(table: Table, names: tuple[str, ...]) -> int:
    """The column of one of these names, or else the index, or the only one of text."""
    text = [j for j in range(len(table.header)) if table.is_text(j)]
    if text[:1] == [0] and key(table.header[0]) in ("", *NUTRIENT):  # or a transposed corner
        text = [0]
    return text[0] if table.find(*names) is None and len(text) == 1 else table.column(*names)


def _nutrient_column(table: Table, nutrient: str) -> int:
    if (found := table.find(nutrient)) is not None:
        return found
    bare = [_name_and_unit(cell)[0] for cell in table.header]
    matches = [j for j, name in enumerate(bare) if name == _name_and_unit(nutrient)[0]]
    return matches[0] if len(matches) == 1 else table.column(nutrient)


def _name_and_unit(text: str) -> tuple[str, str]:
    """`Protein (g)` and `protein_g` are both `protein` and `g`."""
    name, unit = split_unit(text)
    start, _, end = key(name).rpartition("_")
    return (start, end) if start and not unit and end in GRAMS | CALORIES else (key(name), unit)


def _per(unit: str) -> tuple[str, str]:
    """`mg per 100 g` is `mg` and `100g`."""
    top, bottom, *_ = *re.split(r"/|\bper\b", unit.casefold(), maxsplit=1), ""
    return top.strip(), bottom.replace(" ", "")


def _in_unit(
    table: Table, column: int, wanted: str | list[str], gaps: Collection[str] = ()
) -> np.ndarray:
    """A column's amounts, converted where both they and the requirement state a unit."""
    values = _amounts(table, column, gaps).copy()
    given = [unit or _name_and_unit(table.header[column])[1] for unit in table.units(column)]
    stated = {_per(unit)[0] for unit in given} - {""}
    if wanted == "" and len(stated) > 1:
        raise InputError(
            f"{table.path}: column {table.header[column]!r} mixes {listing(sorted(stated))}, "
            "and the requirements do not say which is meant"
        )
    for i, pair in enumerate(zip(given, np.broadcast_to(wanted, len(given)), strict=True)):
        have, want = (_per(unit)[0] for unit in pair)
        scale = next((scale for scale in (GRAMS, CALORIES) if {have, want} <= set(scale)), None)
        if scale:
            values[i] *= scale[have] / scale[want]
        elif have != want and {have, want} <= {*GRAMS, *CALORIES, "iu", "kiu", "%", "oz", "lb"}:
            raise InputError(
                f"{table.place(i, column)}: it is in {have}, but the need is in {want}"
            )
    return values


def _amounts(table: Table, column: int, gaps: Collection[str] = ()) -> np.ndarray:
    values = table.amounts(column, gaps)
    for i in np.flatnonzero(values < 0):
        raise InputError(f"{table.place(i, column)}: {values[i]:g} is a negative amount")
    return values
