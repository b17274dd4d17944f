"""Time a forward and backward pass beside the peers, and check both results.

    python -m benchmarks.compare [--seeds 0,1,2] [--only nnls,diet] [--families] [--plot FILE]

Every layer runs with its default settings, in float64, and each timed call gets a fresh batch.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy import errors
from benchmarks.families import FAMILIES
from benchmarks.floor import floor_seconds
from benchmarks.measuring import PEERS, make_layer, median_seconds
from benchmarks.workloads import WORKLOADS, Workload


class Row(NamedTuple):
    name: str
    ours: float
    floor: float
    peer: float
    peer_name: str
    x_error: float
    gradient_error: float


def time_peers(work: Workload) -> dict[str, float]:
    seconds = {}
    for peer in PEERS:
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
    return Row(name, ours, floor, peers[fastest], fastest, *errors(layer, work, judge))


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
        axes.text(np.sqrt(left * right), place - 0.1, f"{right / left:.0f}×", ha="center")
    axes.set(xscale="log", xlabel="milliseconds for a forward and backward pass")
    axes.set_yticks(places, [row.name for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.8)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", default="0")
    parser.add_argument("--only", help="names of problems, with commas between")
    parser.add_argument("--families", action="store_true", help="the further kinds of problem")
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    names = options.only.split(",") if options.only else FAMILIES if options.families else WORKLOADS
    print("| Problem | Ours, ms | Floor, ms | Fastest peer, ms | Speed-up | x error | ∇ error |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    rows = []
    for name in names:
        build, seeds = (WORKLOADS | FAMILIES)[name], map(int, options.seeds.split(","))
        rows.append(row := over_seeds([measure(name, build, s, options.backend) for s in seeds]))
        print(
            f"| {name} | {1e3 * row.ours:.3g} | {1e3 * row.floor:.2g} "
            f"| {1e3 * row.peer:.4g} ({row.peer_name}) | {row.peer / row.ours:.1f} "
            f"| {row.x_error:.0e} | {row.gradient_error:.0e} |",
            flush=True,
        )
    print(f"\nGeometric mean: {np.exp(np.mean([np.log(r.peer / r.ours) for r in rows])):.1f}")
    if options.plot:
        plot(rows, options.plot)


if __name__ == "__main__":
    main()
