"""What one training step of each recipe costs under each backend, as a Markdown table.

    python -m benchmarks.training_step

A step is the loss, its gradient and Adam's update on a batch of 64, with the default data.
"""

import argparse
import statistics
import time
from itertools import chain, repeat

import torch

from optlayers.recipes import diet, signal_recovery, sum_rate
from optlayers.recipes.examples import Examples
from optlayers.recipes.recipe import Recipe

BACKENDS = ("pdhg", "unrolled", "cvxpylayers")
RECIPES = {
    "signal-recovery": (signal_recovery, {}),
    "diet, `spo_plus`": (diet, {"method": "spo_plus"}),
    "diet, `smoothed`": (diet, {"method": "smoothed"}),
    "sum-rate": (sum_rate, {}),
}


def median_step(model: Recipe, data: Examples, seconds: float) -> float:
    """The median time of at least three steps, after one to warm up."""
    optimizer = torch.optim.Adam(model.parameters(), 1e-3)
    times: list[float] = []
    for batch in chain.from_iterable(repeat(data.train_dataloader())):
        start = time.perf_counter()
        optimizer.zero_grad()
        model.loss(batch).mean().backward()
        optimizer.step()
        times.append(time.perf_counter() - start)
        if len(times) > 3 and sum(times[1:]) > seconds:
            break
    return statistics.median(times[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=5, help="the time to give each cell")
    parser.add_argument("--backends", nargs="+", choices=BACKENDS, default=BACKENDS)
    options = parser.parse_args()
    print("| Recipe |", " | ".join(f"`{name}`" for name in options.backends), "|")
    print("|---|" + "---:|" * len(options.backends))
    for label, (recipe, settings) in RECIPES.items():
        data = recipe.Data()
        prepared = recipe.Model(instance=data.instance, **settings)
        prepared.begin(data)
        cells = []
        for backend in options.backends:
            model = recipe.Model(instance=data.instance, backend=backend, **settings).double()
            model.load_state_dict(prepared.state_dict())
            cells.append(f"{1000 * median_step(model, data, options.seconds):,.1f} ms")
        print(f"| {label} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
