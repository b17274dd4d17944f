"""Errors of a layer's solution and gradient, against tight solves by Clarabel or SCS."""

import contextlib

import cvxpy as cp
import numpy as np
import torch

from benchmarks.measuring import Layer, batch_size, pick
from benchmarks.workloads import Workload

CHECKED_SAMPLES = 3


def _clarabel(tolerance: float) -> dict:
    limits = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
    return {"solver": cp.CLARABEL, "tol_ktratio": 1e-10, **limits}


# Most exact first. Clarabel stalls on curved cones and on about one QP in twenty.
_REFERENCE_SOLVES = [
    _clarabel(1e-13),
    {"solver": cp.SCS, "eps": 1e-12, "max_iters": 50_000},
    *map(_clarabel, (1e-12, 1e-11, 1e-10, 1e-9, 1e-8)),
]


def _exact(work: Workload, values: list[np.ndarray]) -> np.ndarray:
    for parameter, value in zip(work.parameters, values, strict=True):
        parameter.value = value
    for options in _REFERENCE_SOLVES:
        with contextlib.suppress(cp.SolverError):
            work.problem.solve(warm_start=False, **options)
            if work.problem.status == cp.OPTIMAL:
                return np.array(work.variable.value)
    raise RuntimeError("the reference solve failed; this says nothing of the layer")


def errors(layer: Layer, work: Workload, judge: Workload) -> tuple[float, float]:
    """The worst relative error of the solution, and of the gradient along a random direction."""
    # No workload's seed: a cotangent equal to the costs has a derivative of zero.
    rng, worst_x, worst_gradient = np.random.default_rng([0, 1]), 0.0, 0.0
    for index in range(min(CHECKED_SAMPLES, batch_size(work))):
        inputs = [torch.tensor(v, requires_grad=True) for v in work.values]
        x, point = layer(*inputs)[0][index], pick(work, work.values, index)
        truth = _exact(judge, point)
        worst_x = max(worst_x, np.abs(x.detach().numpy() - truth).max() / np.abs(truth).max())

        weight = rng.standard_normal(truth.shape)
        gradients = [g.numpy() for g in torch.autograd.grad(x, inputs, torch.tensor(weight))]
        direction = [rng.standard_normal(v.shape) * np.abs(v) for v in point]
        pairs = zip(pick(work, gradients, index), direction, strict=True)
        terms = np.concatenate([(g * d).ravel() for g, d in pairs])
        # A long step may cross a kink and a short one amplifies solver noise: take the best.
        misses = []
        for h in (1e-3, 1e-4, 1e-5, 1e-6):
            ahead, behind = (
                _exact(judge, [v + step * d for v, d in zip(point, direction, strict=True)])
                for step in (h, -h)
            )
            slope = (weight * (ahead - behind)).sum() / (2 * h)
            misses.append(abs(terms.sum() - slope) / max(abs(slope), np.linalg.norm(terms), 1e-12))
        worst_gradient = max(worst_gradient, min(misses))
    return float(worst_x), float(worst_gradient)
