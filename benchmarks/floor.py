"""The time that a batch's linear algebra would take at this machine's peak rate."""

import functools
import timeit

import numpy as np
import torch

from benchmarks.workloads import Workload
from optlayers import ConvexLayer
from optlayers._engines.kernels.plan import DensePlan


@functools.cache
def peak_rate() -> float:
    """Multiply-adds a second in a large dense product, on all cores."""
    M = np.random.default_rng(0).random((1500, 1500))
    return len(M) ** 3 / min(timeit.repeat(lambda: M @ M, number=1, repeat=5))


def floor_seconds(work: Workload) -> float:
    """Counts products with P and A, factorizations, and one solve each; no projection or check."""
    layer = ConvexLayer(work.problem, work.parameters, [work.variable], backend="pdhg")
    iterations = layer.solve(*map(torch.tensor, work.values)).iterations.numpy()
    solver = layer._pipeline.backend.engine(True)._solver  # type: ignore[attr-defined]
    plan = solver.plans.choose(len(iterations))
    steps = np.minimum(iterations, next(solver._stages(plan, False)).pdhg_steps)
    product = 2 * len(plan.shape.A[0]) + len(plan.shape.P[0])
    factorization = plan.analysis.flops + 2 * plan.analysis.entries + product
    kept = plan.dense_work if isinstance(plan, DensePlan) else 0.0  # it may serve the whole batch
    work_done = np.sum(steps * product + (iterations - steps + 1) * factorization) + kept
    return float(work_done) / peak_rate()
