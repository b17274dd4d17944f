"""The files in which pandas stores a data frame: Parquet, Feather, JSON and JSON Lines."""

import io
import json
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..errors import InputError, warn
from .cells import DATE_COLUMN, english_name, key, tidy
from .formats import Source, as_utf8

EPOCH_MS = (1e11, 1e13)  # the years 1973 to 2286, in the milliseconds that `to_json` writes


def read_frame(source: Source, starts: tuple[str, ...]) -> tuple[list[str], pd.DataFrame]:
    """The header and the cells. An index that does more than count is the first column."""
    try:
        frame = _from_json(source, starts) if source.kind == "json" else _from_arrow(source)
        columns = list(_columns(frame))
    except InputError:
        raise
    except (ValueError, TypeError, OSError, NotImplementedError, RecursionError) as error:
        raise InputError(f"{source.path} is damaged, or is not a table: {error}") from None
    if not columns or not len(frame):
        raise InputError(f"{source.path}: it is empty")
    if source.kind == "json":
        columns = [(name, _with_dates(name, column)) for name, column in columns]
    cells = pd.DataFrame({j: _plain(column) for j, (_, column) in enumerate(columns)})
    return [name for name, _ in columns], cells.set_axis(cells.index + 1)


def _from_arrow(source: Source) -> pd.DataFrame:
    read = pd.read_parquet if source.kind == "parquet" else pd.read_feather
    try:
        return read(io.BytesIO(source.content))
    except ImportError:
        raise InputError(
            f"{source.path} is a {source.kind.title()} file: to read it, `pip install pyarrow`"
        ) from None


def _from_json(source: Source, starts: tuple[str, ...]) -> pd.DataFrame:
    """`read_json` must be told the orient, and keeps only the last of two equal keys."""
    text, decode = as_utf8(source), json.JSONDecoder(object_pairs_hook=_distinct).decode
    try:
        data = decode(text.decode())
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        # As one array with the same line breaks, so that an error names the right line.
        lines = [line + b"," * bool(line.strip()) for line in text.split(b"\n")]
        data = decode((b"[" + b"\n".join(lines).rstrip()[:-1] + b"]").decode())
    if isinstance(data, list):
        return _from_rows(data)
    if "data" in data and data.keys() <= {"schema", "data"}:
        return _from_rows(data["data"])
    if "data" in data and data.keys() <= {"columns", "index", "data"}:
        return _from_rows(data["data"], index=data.get("index"), columns=data.get("columns"))
    if all(isinstance(value, dict) for value in data.values()):
        return _oriented(source, data, starts)
    is_record = source.path.suffix == ".jsonl" or not all(map(is_list_like, data.values()))
    return pd.DataFrame([data] if is_record else data)


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        [(name, _)] = Counter(name for name, _ in pairs).most_common(1)
        raise ValueError(f"the key {name!r} is repeated")
    return found


def _from_rows(rows: list, **axes: Any) -> pd.DataFrame:
    if len({len(row) for row in rows if isinstance(row, list)}) > 1:
        raise ValueError("its rows differ in length")  # Pandas would pad them.
    return pd.DataFrame(rows, **axes)


def _oriented(source: Source, data: dict[str, dict], starts: tuple[str, ...]) -> pd.DataFrame:
    """Objects within an object are columns or rows, and only their keys can tell which."""
    outer, inner = (
        sum(key(name).startswith(starts) for name in names)
        for names in (data, next(iter(data.values())))
    )
    if outer == inner:
        warn(f"{source.path}: its outer keys are read as columns. If not, save orient='records'")
    if inner > outer:
        return pd.DataFrame(list(data.values()), index=list(data))
    return pd.DataFrame(data)


def _columns(frame: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    """Each with its name. A column `signal` of lists is `signal_0`, `signal_1`, and so on."""
    counts = frame.index.to_flat_index().map(str).equals(pd.RangeIndex(len(frame)).map(str))
    for level, label in enumerate(frame.index.names):
        if label is not None or not counts:
            yield _name(label), pd.Series(frame.index.get_level_values(level))
    for label, column in frame.items():
        if column.dtype == object and all(isinstance(cell, list | np.ndarray) for cell in column):
            entries = _from_rows([list(cell) for cell in column])
            yield from _columns(entries.add_prefix(f"{_name(label)}_"))
        else:
            yield _name(label), column


def _name(label: object) -> str:
    parts: Iterable[object] = label if isinstance(label, tuple) else [label]
    return "_".join(tidy(part) for part in parts if part not in (None, ""))


def _with_dates(name: str, column: pd.Series) -> pd.Series:
    if name and not DATE_COLUMN.fullmatch(english_name(name)):
        return column
    times = pd.to_numeric(column.astype(str), errors="coerce")
    is_epoch = EPOCH_MS[0] < times.abs().max() < EPOCH_MS[1] and (times % 1000 == 0).all()
    return pd.to_datetime(times, unit="ms") if is_epoch else column


def _plain(column: pd.Series) -> np.ndarray:
    """NumPy's numbers, or else text, as the columns of a CSV file are."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()
    cells = column.astype(object).where(column.notna(), "")
    texts = (str(cell) if is_list_like(cell) else cell for cell in cells)
    return np.array([c if isinstance(c, int | float) else tidy(c) for c in texts], object)
