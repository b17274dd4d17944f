"""The order in time of dated rows."""

import re
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..errors import InputError, listing, warn
from .cells import DATE_COLUMN, english_name
from .samples import Samples

# In English, German, French, Spanish, Italian, Dutch and Portuguese.
MONTHS = {
    "Jan": "january januar jänner janvier enero gennaio januari janeiro",
    "Feb": "february februar février febrero febbraio februari fevereiro",
    "Mar": "march märz mrz mars marzo maart mrt março",
    "Apr": "april avril abril aprile",
    "May": "may mai mayo maggio mei maio",
    "Jun": "june juni juin junio giugno junho",
    "Jul": "july juli juillet julio luglio julho",
    "Aug": "august août agosto augustus",
    "Sep": "september septembre septiembre settembre setembro",
    "Oct": "october oktober octobre octubre ottobre outubro",
    "Nov": "november novembre noviembre novembro",
    "Dec": "december dezember décembre diciembre dicembre dezembro",
}
ABBREVIATIONS = {
    name[:length]: month
    for month, names in MONTHS.items()
    for name in names.split()
    for length in range(3, len(name) + 1)
}
YEAR = r"(?:19|20)\d\d"
MONTH = rf"(?:\d\d?|{'|'.join(MONTHS)})"
# These match dates in the spelling of `_respell`.
WHOLE_DATE = re.compile(
    rf"(\d{{4}}-{MONTH}-\d\d?|(\d\d?-{MONTH}|{MONTH}-\d\d?)-(\d\d){{1,2}})(\D.*)?"
)
NUMBERED_PART = re.compile(r"\d{4}-?[QWM]?\d\d?")  # 2024-01, 2024Q1 and 2024-W07
MONTH_AND_YEAR = re.compile(rf"{YEAR}-{MONTH}|{MONTH}-{YEAR}|({'|'.join(MONTHS)})-\d\d")
# Units of time that may share a date among several columns, from the longest.
PARTS = ("year", "quarter", "month", "week", "date", "day", "time")
DAYS = (
    "%Y-%m-%d",
    "%d-%m-%Y",
    "%m-%d-%Y",
    "%d-%m-%y",
    "%m-%d-%y",
    "%Y-%b-%d",
    "%d-%b-%Y",
    "%b-%d-%Y",
    "%d-%b-%y",
    "%b-%d-%y",
)
CLOCKS = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p")
PERIODS = ("%Y-%m", "%m-%Y", "%b-%Y", "%Y-%b", "%b-%y", "%b")
FORMATS = (*DAYS, *PERIODS, *CLOCKS, *(f"{day} {clock}" for day in DAYS for clock in CLOCKS))


def date_columns(labels: Mapping[str, np.ndarray]) -> list[str]:
    """The labels that date their rows, by their name or their look, the longest unit first."""
    names = {name: english_name(name) for name in labels}
    firsts = {name: _respell(cells[0]) for name, cells in labels.items()}
    # A whole date says all that a year or a weekday beside it could, and only a time adds to it.
    for pattern in (WHOLE_DATE, MONTH_AND_YEAR):
        if whole := [name for name in labels if pattern.fullmatch(firsts[name])]:
            finer = ("time",) if pattern is WHOLE_DATE else ("day", "time")
            return whole[:1] + [n for n in labels if names[n] in finer and n != whole[0]]
    found = [name for name in labels if DATE_COLUMN.fullmatch(names[name])]
    return sorted(found, key=lambda name: PARTS.index(names[name]) if names[name] in PARTS else 4)


def in_time_order(samples: Samples) -> Samples:
    """The rows from the earliest to the latest. Rows with no dates keep the file's order."""
    path, labels = samples.path, samples.labels
    if not (names := date_columns(labels)):
        if labels:
            warn(f"{path}: {listing(labels)} holds no dates, so the first row counts as the oldest")
        return samples
    first = pd.Series(labels[names[0]])
    has_year = re.search(r"\d{4}|[-/.].+[-/.]", first[0]) or MONTH_AND_YEAR.match(
        _respell(first[0])
    )
    if has_year or re.search("year|date|stamp", english_name(names[0])):
        times = [_times(f"{path}, column {name!r}", labels[name]) for name in names]
        return samples.take(np.lexsort(times[::-1]))
    # A month or an hour with no year comes round again, so it can only show which way rows run.
    if pd.to_numeric(first, errors="coerce").diff().iloc[1:].lt(0).all():
        return samples.take(np.arange(len(first))[::-1])
    return samples


def _respell(date: str) -> str:
    """With hyphens and English months, and no weekday: `Fr, 1. März 2024` is `1-Mar-2024`."""
    day, *clock = re.split(r"((?:^|[ T])\d\d?:.*)", date)
    day = re.sub(r"^[^\W\d]+\.?, |\bde\b", "", day)
    parts = [ABBREVIATIONS.get(p.lower(), p) for p in re.findall(r"\d+|[^\W\d年月日년월일]+", day)]
    if len(parts) == 3 and parts[0] == "Q":  # Q1 2024
        parts = [parts[2], *parts[:2]]
    return re.sub(r"-([QWM])-", r"\1", "-".join(parts)) + "".join(clock)


def _times(place: str, given: np.ndarray) -> np.ndarray:
    """Numbers that rise with time. 01/02/2024 is read whichever way leaves the rows in order."""
    cells = pd.Series(given)
    numbers = pd.to_numeric(cells, errors="coerce")
    if numbers.notna().all() and not cells.str.fullmatch(rf"[01]?\d\.{YEAR}").all():  # 01.2024
        return numbers.to_numpy()
    if re.match(r"\d{4}-\d\d-\d\d", cells[0]):
        readings = [pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)]
    elif (cells := cells.map(_respell)).str.fullmatch(NUMBERED_PART).all():
        part = cells.str[4:].str.strip("-QWM")
        return (100 * cells.str[:4].astype(int) + part.astype(int)).to_numpy()
    else:  # Only those who put the day first part a date with points.
        readings = _readings(cells, day_first=bool(re.match(r"\d\d?\.", given[0])))
    if not (whole := [dates for dates in readings if dates.notna().all()]):
        wrong = str(given[max((dates.isna().argmax() for dates in readings), default=0)])
        raise InputError(f"{place}: {wrong!r} is not a date like the others: write 2024-01-31")
    ordered = [d for d in whole if d.is_monotonic_increasing or d.is_monotonic_decreasing]
    ranks = {tuple(dates.rank(method="dense")) for dates in ordered or whole}
    # Jan 24 is a month or a day, and only months can be put in order.
    if len(ranks) > 1 or (not ordered and re.fullmatch(r"[A-Za-z]{3}-\d\d", cells[0])):
        raise InputError(
            f"{place}: {str(given[0])!r} may have the day or the month first: write 2024-01-31"
        )
    return np.array(ranks.pop())


def _readings(cells: pd.Series, day_first: bool) -> list[pd.Series]:
    """The dates in each format that suits the first."""
    with warnings.catch_warnings(action="ignore"):  # Pandas warns when only one order can be.
        guesses = [guess_datetime_format(cells[0], dayfirst=first) for first in (False, True)]
    unused = ("%Y-%d", "%m-%d") if day_first else ("%Y-%d",)
    formats = {form for form in (*guesses, *FORMATS) if form and not form.startswith(unused)}
    suited = (f for f in formats if pd.notna(pd.to_datetime(cells[0], format=f, errors="coerce")))
    return [pd.to_datetime(cells, format=form, errors="coerce", utc=True) for form in suited]
