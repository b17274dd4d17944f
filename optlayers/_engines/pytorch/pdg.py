"""Primal-dual gradient: descent in x and ascent in y, at once, on the augmented Lagrangian.

    L(x, y) = x'Px/2 + q'x + (‖λ‖² - ‖y‖²)/(2σ),    λ = Π(y + σ(Ax - b)),
    x+ = x - τ(Px + q + A'λ),    y+ = y + (λ - y)/2.

On the plain Lagrangian of a linear program the same steps would spiral outwards.
"""

import torch
from torch import Tensor

from optlayers._conic.constants import STEP_MARGIN
from optlayers._conic.operators import Diagonal
from optlayers._conic.scaled import Problem
from optlayers._conic.standard_form import Point
from optlayers._engines.pytorch.method import Method, Sizes


def sizes(problem: Problem, weight: Tensor, norm: Tensor) -> Sizes:
    """σ = ω/‖A‖, and τ just below the inverse of L's curvature in x."""
    return Sizes(Diagonal(STEP_MARGIN / (problem.curvature + weight * norm)), weight / norm)


def step(problem: Problem, point: Point, sizes: Sizes, relaxation: float = 1.0) -> Point:
    x, y = point
    multiplier = problem.project(problem.ascend(x, y, sizes.dual))
    new_x = torch.addcmul(
        x, sizes.primal.values, problem.gradient(x, multiplier), value=-relaxation
    )
    return Point(new_x, y.lerp(multiplier, relaxation / 2))


METHOD = Method(sizes, step, relaxation=1.0, name="pdg")
