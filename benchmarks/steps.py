"""A fixed number of steps in the kernels, beside the same steps in torch, as a Markdown table.

python -m benchmarks.steps [--steps 200] [--only nnls,diet]
"""

import argparse
import statistics

import numpy as np
import torch

from benchmarks.measuring import Layer, fresh_inputs, median_seconds, train_step
from benchmarks.workloads import WORKLOADS, Workload
from optlayers import PDHG, ConvexLayer


def gradient(layer: Layer, work: Workload) -> torch.Tensor:
    inputs = fresh_inputs(work, np.random.default_rng(0))
    train_step(layer, inputs)
    return torch.cat([value.grad.flatten() for value in inputs])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--only", default=",".join(WORKLOADS))
    options = parser.parse_args()
    both = [PDHG(gradient="unrolled", steps=options.steps, engine=e) for e in ("auto", "torch")]
    print("| Problem | Kernels, ms | Torch, ms | Speed-up | ∇ difference |\n|---|--:|--:|--:|--:|")
    gains = []
    for name in options.only.split(","):
        work = WORKLOADS[name](np.random.default_rng(0))
        problem = work.problem, work.parameters, [work.variable]
        layers = [ConvexLayer(*problem, backend=settings) for settings in both]
        ours, theirs = (1e3 * median_seconds(layer, work) for layer in layers)
        found, wanted = (gradient(layer, work) for layer in layers)
        difference = (found - wanted).abs().max() / wanted.abs().max()
        gains.append(theirs / ours)
        print(f"| {name} | {ours:.1f} | {theirs:.1f} | {gains[-1]:.1f} | {difference:.0e} |")
    print(f"\nThe geometric mean of the speed-ups is {statistics.geometric_mean(gains):.1f}.")


if __name__ == "__main__":
    main()
