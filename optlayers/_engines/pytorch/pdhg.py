"""Primal-dual hybrid gradient.

    x+ = x - (1/τ + M)⁻¹ (Px + q + A'y),    y+ = Π(y + σ(A(2x+ - x) - b)).

M is a diagonal matrix no less than P. This is a proximal step in the metric 1/τ + M - P, so T is
firmly nonexpansive for every P, and for a diagonal P the step on x is the exact proximal map.
"""

import torch
from torch import Tensor

from optlayers._conic.constants import STEP_MARGIN
from optlayers._conic.operators import Diagonal
from optlayers._conic.scaled import Problem
from optlayers._conic.standard_form import Point
from optlayers._engines.pytorch.method import Method, Sizes


def sizes(problem: Problem, weight: Tensor, norm: Tensor) -> Sizes:
    """τ = η/ω and σ = ηω, with η just below 1/‖A‖."""
    eta = STEP_MARGIN / norm
    return Sizes(Diagonal(1 / (weight / eta + problem.curvature)), eta * weight)


def step(problem: Problem, point: Point, sizes: Sizes, relaxation: float = 1.0) -> Point:
    x, y = point
    mirrored = torch.addcmul(x, sizes.primal.values, problem.gradient(x, y), value=-2)
    new_y = problem.project(problem.ascend(mirrored, y, sizes.dual))
    return Point(x.lerp(mirrored, relaxation / 2), y.lerp(new_y, relaxation))


METHOD = Method(sizes, step, relaxation=2.0, newton_finish=True, name="pdhg")
