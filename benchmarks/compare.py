"""Time a forward and backward pass beside the peers, and check both results.

    python -m benchmarks.compare [--seeds 0,1,2] [--only nnls,diet] [--plot FILE]
                                 [--sets workloads,projects,families]

A table's size is the problem's variables by its constraints. Every layer runs with its default
settings, in float64, and each timed call gets a fresh batch.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy import errors
from benchmarks.families import FAMILIES
from benchmarks.floor import floor_seconds
from benchmarks.measuring import batch_size, make_layer, median_seconds, peers_for, size
from benchmarks.projects import PROJECTS
from benchmarks.workloads import WORKLOADS, Workload

SETS = {"workloads": WORKLOADS, "projects": PROJECTS, "families": FAMILIES}
PROBLEMS = WORKLOADS | PROJECTS | FAMILIES

HEADER = """\
| Problem | Size | Batch | Ours, ms | Floor, ms | Fastest peer, ms | Speed-up | x error | ∇ error |
|---|--:|--:|--:|--:|--:|--:|--:|--:|"""


class Row(NamedTuple):
    name: str
    size: tuple[int, int]
    batch: int
    ours: float
    floor: float
    peer: float
    peer_name: str
    x_error: float
    gradient_error: float

    def __str__(self) -> str:
        """As a line of the table. A row that we lose is marked."""
        gain = self.peer / self.ours
        cells = [
            self.name,
            "{:,} × {:,}".format(*self.size),
            self.batch,
            *(_milliseconds(seconds) for seconds in (self.ours, self.floor)),
            f"{_milliseconds(self.peer)} ({self.peer_name})",
            f"{gain:.1f}" if gain >= 1 else f"**{gain:.2f}, slower**",
            *(f"{error:.0e}" for error in (self.x_error, self.gradient_error)),
        ]
        return f"| {' | '.join(map(str, cells))} |"


def _milliseconds(seconds: float) -> str:
    return np.format_float_positional(1e3 * seconds, precision=3, fractional=False, trim="-")


def time_peers(work: Workload) -> dict[str, float]:
    seconds = {}
    for peer in peers_for(work):
        try:
            seconds[peer] = median_seconds(make_layer(peer, work), work)
        except Exception as error:  # a peer that cannot solve a problem is no rival on it
            print(f"<!-- {peer}: {error!r:.80} -->")
    return seconds


def measure(name: str, build: Callable[..., Workload], seed: int, backend: str) -> Row:
    work, judge = (build(np.random.default_rng(seed)) for _ in range(2))
    peers, layer = time_peers(work), make_layer(backend, work)
    time.sleep(0.2)  # let the peers' threads fall idle
    fastest = min(peers, key=peers.__getitem__)
    ours, floor = median_seconds(layer, work), floor_seconds(work)
    times = ours, floor, peers[fastest], fastest
    return Row(name, size(work), batch_size(work), *times, *errors(layer, work, judge))


def over_seeds(rows: list[Row]) -> Row:
    """The times of the seed with the median speed-up, and the worst errors of any."""
    middle = sorted(rows, key=lambda row: row.peer / row.ours)[(len(rows) - 1) // 2]
    return middle._replace(
        x_error=max(row.x_error for row in rows),
        gradient_error=max(row.gradient_error for row in rows),
    )


def plot(rows: list[Row], file: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 1.2 + 0.38 * len(rows)), layout="constrained")
    places = np.arange(len(rows))
    ours, peer = (1e3 * np.array([getattr(r, side) for r in rows]) for side in ("ours", "peer"))
    axes.hlines(places, ours, peer, color="0.8", zorder=1)
    axes.scatter(ours, places, color="#0072b2", label="optlayers")
    axes.scatter(peer, places, color="#d55e00", marker="s", label="fastest peer")
    for place, left, right in zip(places, ours, peer, strict=True):
        axes.text(np.sqrt(left * right), place - 0.1, f"{right / left:.1f}×", ha="center")
    axes.set(xscale="log", xlabel="milliseconds for a forward and backward pass")
    axes.set_yticks(places, [row.name for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.8)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=110)


def print_table(names: list[str], seeds: list[int], backend: str) -> list[Row]:
    print(HEADER)
    rows = []
    for name in names:
        rows.append(over_seeds([measure(name, PROBLEMS[name], seed, backend) for seed in seeds]))
        print(rows[-1], flush=True)
    print(f"\nGeometric mean: {np.exp(np.mean([np.log(r.peer / r.ours) for r in rows])):.1f}\n")
    return rows


def _among(known: Collection[str]) -> Callable[[str], list[str]]:
    def split(text: str) -> list[str]:
        if unknown := set(text.split(",")) - set(known):
            raise argparse.ArgumentTypeError(f"{min(unknown)} is none of {', '.join(known)}")
        return text.split(",")

    return split


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", default="0")
    parser.add_argument(
        "--only", type=_among(PROBLEMS), help="names of problems, with commas between"
    )
    parser.add_argument(
        "--sets", type=_among(SETS), default="workloads,projects", help="a table each"
    )
    parser.add_argument("--families", dest="sets", action="store_const", const=["families"])
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    tables = [options.only] if options.only else [list(SETS[name]) for name in options.sets]
    seeds = list(map(int, options.seeds.split(",")))
    rows = [row for names in tables for row in print_table(names, seeds, options.backend)]
    if options.plot:
        plot(rows, options.plot)


if __name__ == "__main__":
    main()
