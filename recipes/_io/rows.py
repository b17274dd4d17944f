"""The rows of a table that are not data: notes, repeated headers, totals and averages."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError, listing, warn
from .cells import is_label, is_number, key, tidy
from .grids import Grid

_SUMMARY = (
    "count|totals?|subtotals?|sum|averages?|avg|mean|median|std|stdev|min(imum)?|max(imum)?|"
    "requirements?|required|needs?|targets?|rda|rdi|intake|allowance|daily_values?|"
    "all|summe|gesamt(summe|ergebnis)?|ergebnis|insgesamt|mittelwert|durchschnitt|moyenne|somme|"
    "totale|totaal|gemiddelde|summa|suma|somma|promedio|media|razem|celkem|итого|всего|среднее|"
    "合计|总计|合計|平均|합계|कुल"
)
_FILLER = (
    "grand|sub|overall|daily|weekly|monthly|yearly|recommended|of|per|day|foods|rows|result|"
    "g[eé]n[eé]ral"
)
# The whole name must be of such words: "Total" is no food, but "Total yoghurt" is.
SUMMARY = re.compile(rf"(({_FILLER})_)*({_SUMMARY})(_({_SUMMARY}|{_FILLER}))*")
# A spreadsheet names a subtotal for its group, as in "Dairy Total", so its numbers must decide.
SUBTOTAL = re.compile(r"tota+l|\bsum(?:me)?\b|ergebnis|итог", re.IGNORECASE)
# The rows of `describe()`. The others count only after one of the first: "2%" may be a milk.
STATISTICS = ("count", "mean", "std", "min", "median", "max")
FURTHER_STATISTICS = re.compile(r"[\d.]+%|unique|top|freq|null_count|var|sem")
LARGEST_GROUP = 1000  # rows
NOTE = re.compile(r"[#*†]|(sources?|notes?)\b ?:", re.IGNORECASE)


def data_rows(path: Path, grid: Grid) -> pd.DataFrame:
    """The cells of the rows that hold data, with a warning that names each other row."""
    filled = grid.cells.notna()
    for j in grid.cells.select_dtypes(exclude=["number", "bool"]):
        if blank := [cell for cell in grid.cells[j].unique() if not str(cell).strip()]:
            filled[j] &= ~grid.cells[j].isin(blank)
    cells = grid.cells
    if not (kept := filled.any(axis=1)).all():
        cells, filled = cells[kept], filled[kept]
    between = ~kept & kept.cummax() & kept[::-1].cummax()
    if len(grid.header) == 1 and between.any():  # Here a missing number leaves an empty row.
        warn(f"{path}: left out, as empty: rows {listing(kept.index[between].tolist())}")
    other = {**_notes(grid.header, cells, filled), **_summaries(grid.header, cells)}
    other |= _repeated_headers(grid.header, cells)
    if shown := [f"row {row} ({text!r})" for row, text in sorted(other.items()) if text != "```"]:
        more = f" and {len(shown) - 30} more" if len(shown) > 30 else ""
        warn(f"{path}: left out, as notes or summaries: {', '.join(shown[:30])}{more}")
    cells, width = cells.drop(index=list(other)) if other else cells, len(grid.header)
    if grid.lengths is not None:
        lengths = grid.lengths[cells.index]
        spills = filled.iloc[:, width:].any(axis=1)[cells.index]
        for row in cells.index[(lengths < width) | spills][:1]:
            raise InputError(
                f"{path}, row {row}: {lengths[row]} cells, but the header has {width}; "
                f"is a cell missing, or does one hold {grid.delimiter!r} without quotes?"
            )
    if not len(cells):
        raise InputError(f"{path}: there are no rows below the header {listing(grid.header, 6)}")
    return cells.iloc[:, :width]


def _notes(header: list[str], cells: pd.DataFrame, filled: pd.DataFrame) -> dict[int, str]:
    """Footnotes, and the headings of sections: text with no numbers beside it."""
    notes = {}
    counts = filled.sum(axis=1)
    for row in cells.index[(counts == 1) & (len(header) > 1)].union(cells.index[-5:]):
        first = tidy(cells.at[row, filled.loc[row].idxmax()])
        # In a table of two columns, a lone name is more likely a row that lacks its number.
        alone = counts[row] == 1 and (len(header) > 2 or first == "```")
        numbers = sum(map(is_number, cells.loc[row]))
        if (alone and not numbers) or (NOTE.match(first) and 2 * numbers < len(header)):
            notes[row] = first
    return notes


def _summaries(header: list[str], cells: pd.DataFrame) -> dict[int, str]:
    found: dict[int, str] = {}
    for j, column in cells.iloc[:, : len(header)].select_dtypes(exclude=["number", "bool"]).items():
        names_rows = j == 0 or is_label(header[j])
        found |= _described(column, least=1 if names_rows else 3)
        if names_rows:
            words = column[~column.astype(str).str.contains(r"\d")].dropna()
            for word, count in words.value_counts().items():
                # A word in many rows is a category, as in "weather: average".
                if count <= max(2, len(cells) / 5) and SUMMARY.fullmatch(key(tidy(word))):
                    found |= dict.fromkeys(words.index[words == word], tidy(word))
    return found


def _described(column: pd.Series, least: int) -> dict[int, str]:
    """The runs of statistics, if the column has at least so many, and is no category of them."""
    if not column.isin(STATISTICS).any():
        return {}
    words = column.map(tidy)
    known = words.isin(STATISTICS)
    if known.sum() < least or words[known].duplicated().any():
        return {}
    run = (~known & ~words.str.fullmatch(FURTHER_STATISTICS)).cumsum()
    return words[known.groupby(run).cummax()].to_dict()


def _repeated_headers(header: list[str], cells: pd.DataFrame) -> dict[int, str]:
    named = [j for j, name in enumerate(header) if name][:3]
    same = (cells[named] == [header[j] for j in named]).all(axis=1) & bool(named)
    return dict.fromkeys(cells.index[same], "the header again")


def sums_up(columns: list[np.ndarray], row: int) -> bool:
    """Whether a row holds the total or the mean of the others, whatever it is called."""
    is_total = is_mean = True
    tested = 0
    for column in columns:
        own, others = column[row], np.delete(column, row)
        if np.isfinite(own) and own and np.isfinite(others).any() and not np.isinf(others).any():
            spread, tested = np.nanstd(others), tested + 1
            is_total &= abs(np.nansum(others) - own) <= 1e-4 * abs(own)
            is_mean &= spread > 1e-9 * abs(own) and abs(np.nanmean(others) - own) < 0.01 * spread
            if not (is_total or is_mean):
                return False
    # A few rows of small whole numbers can add up by chance.
    return tested >= 3 and len(columns[0]) > 3


def described_rows(columns: list[np.ndarray]) -> int:
    """How many rows at the end are those of `describe()` with no names: count, mean, ..., max."""
    numeric = [column for column in columns if np.isfinite(column[-1])]

    def describes(column: np.ndarray, rows: int) -> bool:
        data, (count, mean, *_, top) = column[:-rows], column[-rows:]
        if not (count > 1 and count == np.isfinite(data).sum()):
            return False
        error = abs(np.array([mean - np.nanmean(data), top - np.nanmax(data)]))
        return bool((error <= 0.01 * (np.nanstd(data) or abs(mean))).all())

    lengths = range(5, min(20, len(columns[0]))) if len(numeric) > 1 else ()
    return next((rows for rows in lengths if all(describes(c, rows) for c in numeric)), 0)


def closes_group(columns: list[np.ndarray], row: int) -> bool:
    """Whether a row holds, up to rounding, the total of some rows just above it."""
    values = np.nan_to_num(
        np.column_stack([column[: row + 1][-LARGEST_GROUP:] for column in columns])
    )
    own, totals = values[-1], values[-2::-1].cumsum(axis=0)
    matches = np.isclose(totals, own, rtol=0.01, atol=0)[:, own != 0]
    return matches.shape[1] > 1 and bool(matches.all(axis=1).any())
