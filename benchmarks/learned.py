"""What learned steps and a predicted start each bring: `python -m benchmarks.learned`.

Every solver takes 20 steps. It is trained on the KKT loss alone, and judged on unseen samples by
the mean relative error of its solution.
"""

import argparse
import time

import numpy as np
import torch

from benchmarks.workloads import WORKLOADS
from optlayers import ADMM, PDHG, ConvexLayer
from optlayers.learned import LearnedSolver

STEPS, UNSEEN, SEEN, BATCH = 20, 512, 8192, 32
VARIANTS = {"steps": (True, None), "start": (False, 128), "both": (True, 128)}


def measure(name: str, method: str, variants: list[str], batches: int, seed: int) -> None:
    work = WORKLOADS[name](np.random.default_rng(seed), batch=UNSEEN + SEEN)
    values = [torch.tensor(value) for value in work.values]

    def inputs(samples: slice | torch.Tensor) -> list[torch.Tensor]:
        pairs = zip(values, work.parameters, strict=True)
        return [v[samples] if v.ndim > parameter.ndim else v for v, parameter in pairs]

    definition, unseen = (work.problem, work.parameters, [work.variable]), inputs(slice(UNSEEN))
    layer = ConvexLayer(*definition)
    exact = layer(*unseen)[0].flatten(1)

    def error(solver: torch.nn.Module) -> float:
        miss = solver(*unseen)[0].flatten(1) - exact
        return (miss.norm(dim=1) / exact.norm(dim=1)).mean().item()

    classical = {"pdhg": PDHG, "admm": ADMM}[method](steps=STEPS)
    default = error(ConvexLayer(*definition, backend=classical))
    print(f"{name:10} {method:6} {'nothing':8} {default:9.2e}", flush=True)
    for variant in variants:
        torch.manual_seed(seed)
        learns_steps, width = VARIANTS[variant]
        solver, began = LearnedSolver(layer, STEPS, method, width), time.process_time()
        solver.schedule.requires_grad_(learns_steps)
        solver.fit(lambda: inputs(UNSEEN + torch.randint(SEEN, (BATCH,))), batches)
        seconds, learned = time.process_time() - began, error(solver)
        figures = f"{learned:9.2e} {learned / default:7.3f} {seconds:11.0f}"
        print(f"{name:10} {method:6} {variant:8} {figures}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=["nnls", "mpc"])
    parser.add_argument("--methods", nargs="+", choices=["pdhg", "admm"], default=["pdhg", "admm"])
    parser.add_argument("--learned", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--batches", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(
        f"{'workload':10} {'method':6} {'learned':8} {'error':>9} {'share':>7} {'CPU seconds':>11}"
    )
    for name in options.workloads:
        for method in options.methods:
            measure(name, method, options.learned, options.batches, options.seed)


if __name__ == "__main__":
    main()
