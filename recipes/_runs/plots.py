"""What every recipe and study shares: its output folder, its tables and the look of its plots."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.font_manager import get_font_names
from matplotlib.rcsetup import cycler

from ..errors import InputError, warn

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9")
BLUE, ORANGE, GREEN, RED, PURPLE = COLORS[:5]
GREY = "#7F7F7F"
# For the scripts that Matplotlib's own font lacks, whichever of these the machine has.
OTHER_SCRIPTS = (
    *("Noto Sans CJK JP", "Noto Sans Devanagari", "Noto Sans Thai", "Noto Sans Bengali"),  # Linux
    *("Microsoft YaHei", "Malgun Gothic", "Nirmala UI", "Leelawadee UI"),  # Windows
    "Arial Unicode MS",  # macOS
)

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLORS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 13,
    "figure.constrained_layout.h_pad": 0.08,
    "figure.constrained_layout.w_pad": 0.1,
    "figure.titlesize": 16,
    "figure.titleweight": "bold",
    "font.size": 11,
    "legend.frameon": False,
    "lines.linewidth": 2,
}


def new_folder(out: Path) -> Path:
    """Make the folder `out`, unless that would mix new results with files already there."""
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} already exists and is never overwritten: choose another --out")
    out.mkdir(parents=True, exist_ok=True)
    return out


@contextmanager
def figure(out: Path, title: str, size: tuple[float, float] = (13, 7)) -> Iterator[Figure]:
    """A figure in the project's style, saved as `out/report.png` when the block ends."""
    fonts = ["DejaVu Sans", *sorted(set(OTHER_SCRIPTS) & set(get_font_names()))]
    with mpl.rc_context(STYLE | {"font.family": fonts}):
        canvas = Figure(figsize=size, layout="constrained")
        canvas.suptitle(title)
        yield canvas
        with warnings.catch_warnings(record=True, action="always") as caught:
            canvas.savefig(out / "report.png", dpi=130)
    others = [w for w in caught if not str(w.message).startswith("Glyph")]
    for other in others:
        warnings.warn(other.message, stacklevel=1)
    if len(others) < len(caught):  # Matplotlib would warn once for each letter.
        warn(
            "no font here has all the names' letters, so report.png shows boxes: install Noto Sans"
        )


def literal(text: str) -> str:
    """A user's text as a plot label: Matplotlib would read a pair of `$` as a formula."""
    return text.replace("$", r"\$")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns, the first to the left, with floats to four significant digits."""
    cells = [[f"{c:.4g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *cells, strict=True)]
    for first, *rest in (header, ["-" * width for width in widths], *cells):
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))
    print()
