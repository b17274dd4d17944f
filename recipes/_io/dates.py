"""The order in time of dated rows."""

import re
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..errors import InputError
from .cells import DATE_COLUMN, key, split_unit
from .samples import Samples

LOOKS_DATED = re.compile(r"\d{4}[-/]\d\d?([-/]\d\d?.*)?|\d\d?[-/. ]\w+[-/. ]\d{4}.*")
HAS_YEAR = re.compile(r"^\d{4}|\D\d{4}$|\w+[-/.]\w+[-/.]\d\d|^[A-Za-z]{3}-\d\d$")
# Units of time that may share a date among several columns, from the longest.
PARTS = ("year", "quarter", "month", "week", "date", "day", "time")
OTHER_FORMATS = ("%b %Y", "%B %Y", "%b-%y", "%m/%Y", "%d-%b-%y", "%H:%M", "%H:%M:%S", "%b", "%B")
TWO_DIGIT_YEARS = ("%d/%m/%y", "%m/%d/%y", "%d.%m.%y")


def date_columns(labels: Mapping[str, np.ndarray]) -> list[str]:
    """The labels that date their rows, by their name or their look, the longest unit first."""
    names = {name: key(split_unit(name)[0]) for name in labels}
    found = [
        name
        for name, cells in labels.items()
        if DATE_COLUMN.fullmatch(names[name]) or LOOKS_DATED.fullmatch(cells[0])
    ]
    # A whole date says all that a year or a weekday beside it could, and only a time adds to it.
    if whole := [name for name in found if LOOKS_DATED.fullmatch(labels[name][0])]:
        return whole[:1] + [name for name in found if names[name] == "time" and name != whole[0]]
    return sorted(found, key=lambda name: PARTS.index(names[name]) if names[name] in PARTS else 4)


def in_time_order(samples: Samples) -> Samples:
    """The rows from the earliest to the latest. Rows with no dates keep the file's order."""
    path, labels = samples.path, samples.labels
    if not (names := date_columns(labels)):
        return samples
    first = pd.Series(labels[names[0]])
    if re.search("year|date|stamp", key(names[0])) or HAS_YEAR.search(first[0]):
        times = [_times(f"{path}, column {name!r}", pd.Series(labels[name])) for name in names]
        return samples.take(np.lexsort(times[::-1]))
    # A month or an hour with no year comes round again, so it can only show which way rows run.
    if pd.to_numeric(first, errors="coerce").diff().iloc[1:].lt(0).all():
        return samples.take(np.arange(len(first))[::-1])
    return samples


def _times(place: str, cells: pd.Series) -> np.ndarray:
    """Numbers that rise with time. 01/02/2024 is read whichever way leaves the rows in order."""
    if (numbers := pd.to_numeric(cells, errors="coerce")).notna().all():
        return numbers.to_numpy()
    if cells.str.fullmatch(r"\d{4}[- ]?[QWM]\d\d?").all():  # 2024Q1 and 2024-W07
        return (
            100 * cells.str[:4].astype(int) + cells.str.extract(r"(\d+)$")[0].astype(int)
        ).values
    readings = [pd.to_datetime(cells, format=f, errors="coerce", utc=True) for f in _formats(cells)]
    if not (whole := [dates for dates in readings if dates.notna().all()]):
        wrong = cells[min((dates.isna() for dates in readings), key=sum)].iloc[0]
        raise InputError(f"{place}: {wrong!r} is not a date like the others: write 2024-01-31")
    ordered = [d for d in whole if d.is_monotonic_increasing or d.is_monotonic_decreasing]
    ranks = {tuple(dates.rank(method="dense")) for dates in ordered or whole}
    if len(ranks) > 1:
        raise InputError(
            f"{place}: {cells[0]!r} may have the day or the month first: write 2024-01-31"
        )
    return np.array(ranks.pop())


def _formats(cells: pd.Series) -> list[str]:
    if re.match(r"\d{4}[-/.]", cells[0]):  # No one puts the day between the year and the month.
        return ["ISO8601"]
    with warnings.catch_warnings(action="ignore"):  # Pandas warns when only one order can be.
        guesses = [guess_datetime_format(cells[0], dayfirst=first) for first in (False, True)]
    return [*filter(None, guesses), *OTHER_FORMATS, *TWO_DIGIT_YEARS]
