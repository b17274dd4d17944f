"""What the text of one cell means: a name, or a number with its unit."""

import cmath
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, time
from typing import NamedTuple

MISSING = (
    "",
    "NA",
    "N/A",
    "n/a",
    "na",
    "#N/A",
    "NaN",
    "nan",
    "NULL",
    "null",
    "None",
    "-",
    "–",
    ".",
)
DATE_COLUMN = re.compile(
    r"(.*_)?(date|datetime|timestamp)|(elapsed_)?time(_m?s)?|day|week|month|quarter|year|period"
)
# The same in the languages whose spreadsheets we meet most.
TIME_WORDS = {
    "date": "datum fecha dato дата 日期 日付 날짜",
    "year": "jahr année año anno ano jaar год 年",
    "month": "monat mois mes mês mese maand месяц 月",
    "week": "woche semaine semana settimana",
    "day": "jour día giorno dag день 日",
    "time": "zeit uhrzeit heure hora tijd время",
}
IN_ENGLISH = {word: name for name, words in TIME_WORDS.items() for word in words.split()}
NAME_COLUMN = re.compile(r"(.*_)?(name|id)|food|item|nutrient|index|label|sample|file|unnamed_0|")

CURRENCY_CODES = "USD|EUR|GBP|JPY|CNY|INR|CHF|CAD|AUD|SEK|NOK|DKK|PLN|CZK|HUF|RON|BRL|MXN|RUB|TRY"
CURRENCY = (
    rf"[A-Z]{{0,2}}[$¢£¥₠-₿]|{CURRENCY_CODES}|(?:Rs|kr|Fr|руб|грн|лв)\.?|zł|Kč|Ft|lei|元|円|원"
)
# Only these may follow a number: a suffix such as the k of 1.2k is no unit, and is refused.
UNITS = r"[kmμu]?g|mcg|k?cal|kJ|IU|lbs?|oz|m?[lLVW]|[cm]m|km/h|m/s|hPa|°[CF]?|dBm?|%"
QUANTITY = re.compile(
    rf"(?P<sign>[-+]?)(?:(?P<before>{CURRENCY}) ?)?(?P<number>.*?)"
    rf"(?P<minus>-?)(?: ?(?P<after>{CURRENCY}|{UNITS}))?"
)
# A number with each decimal mark. The other mark, a space or an apostrophe may group thousands,
# in threes or, as in India, in twos before the last three.
NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)([1-9]\d{{0,2}}([{other} '’]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}|\d*)"
        rf"([{mark}]\d*)?([eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
FORTRAN = bytes.maketrans(b"dD", b"eE")  # It writes a double as 1.5D+03.


class Quantity(NamedTuple):
    readings: dict[str, complex]  # its finite value under each decimal mark that makes it a number
    unit: str = ""


def tidy(cell: object) -> str:
    """A cell as text on one line, with single spaces, composed accents and no terminal codes."""
    if isinstance(cell, str) and cell.isascii() and cell.isprintable():
        return " ".join(cell.split())
    if isinstance(cell, datetime) and cell.time() == time():
        cell = cell.date()
    if cell != cell:
        return ""
    text = re.sub(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b\ufeff]", "", str(cell))
    return " ".join(unicodedata.normalize("NFC", text).split())


def key(name: str) -> str:
    """A name without its case and punctuation: `Vitamin A (kIU)` is `vitamin_a_kiu`."""
    if name.isascii():
        return "_".join(re.findall("[a-z0-9]+", name.lower())) or name
    # Many scripts write their vowels as combining marks, which are not alphanumeric.
    kept = (c if unicodedata.category(c)[0] in "LNM" else " " for c in name.casefold())
    return "_".join("".join(kept).split()) or name


def split_unit(name: str) -> tuple[str, str]:
    """`Protein (g)` is `Protein` and `g`."""
    match = re.fullmatch(r"(.+?) ?[(\[]([^()\[\]]*)[)\]]", name)
    return (match[1], match[2].strip()) if match else (name, "")


def english_name(header: str) -> str:
    """A column's key without its unit, and in English if it is a unit of time."""
    name = key(split_unit(header)[0])
    return IN_ENGLISH.get(name, name)


def decibel_unit(name: str) -> str:
    """`db` for `gain_0_dB`, `H (dB)` and `GdB`, likewise `dbm`, and otherwise nothing."""
    match = re.search(r"(?i:(?<![a-z])dbm?)\W*$|dBm?$", name)
    return key(match[0]) if match else ""


def is_label(header: str) -> bool:
    """Whether a column of this name dates or names its rows, even if it holds numbers."""
    name = english_name(header)
    return bool(DATE_COLUMN.fullmatch(name) or NAME_COLUMN.fullmatch(name))


def quantity(cell: object) -> Quantity:
    """Reads `-$1,250.50`, `(3.5)`, `12 mg`, `5%` and `1+2j`. Other text has no readings."""
    if isinstance(cell, int | float):
        return Quantity(dict.fromkeys(NUMBERS, cell) if cmath.isfinite(cell) else {})
    text = unicodedata.normalize("NFKC", tidy(cell)).replace("−", "-")
    if text.lower() in ("true", "false"):
        return quantity(text.lower() == "true")
    if re.search(r"\d[ij]\)?$", text):
        with suppress(ValueError):
            return Quantity({".": complex(text.replace(" ", "").replace("i", "j"))})
    if re.fullmatch(r"\(.*\)", text):  # an accountant's negative number
        text = f"-{text[1:-1]}"
    parts = QUANTITY.fullmatch(text)
    assert parts is not None  # Every part of the pattern is optional.
    number, unit = parts["sign"] + parts["minus"] + parts["number"], parts["after"] or ""
    readings: dict[str, complex] = {}
    for mark, pattern in NUMBERS.items():
        if pattern.fullmatch(number):
            with suppress(ValueError):
                digits = re.sub(rf"[^-+\deEdD{mark}]", "", number)
                value = float(digits.replace(",", ".").translate(FORTRAN))
                readings[mark] = value / 100 if unit == "%" else value
    finite = {mark: value for mark, value in readings.items() if cmath.isfinite(value)}
    return Quantity(finite, parts["before"] or unit)


def is_number(cell: object) -> bool:
    return bool(quantity(cell).readings)


def decimal_marks(cells: Iterable[Quantity], point_by_default: bool) -> set[str]:
    """The marks that some cell must have as its decimal one: 1,5 shows it, and 1,411 does not."""
    marks, has_comma = set[str](), False
    for readings, _ in cells:
        if len(readings) == 1:
            marks.update(readings)
        elif readings:
            has_comma |= abs(readings["."]) > abs(readings[","])
    return {"."} if point_by_default and not has_comma and not marks else marks
