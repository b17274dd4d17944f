"""The alternating direction method of multipliers on Ax + s = b, with s in K.

Minimizing the augmented Lagrangian over s and updating y is one projection. Minimizing it over x,
with a small proximal term, is one linear solve:

    y+ = Π(y + σ(Ax - b)),    x+ = x - (P + A'σA + δσI)⁻¹ (Px + q + A'(2y+ - y)).

The inverse is dense, so the method suits problems with up to some hundreds of variables.
"""

import torch
from torch import Tensor

from optlayers._conic.operators import Dense
from optlayers._conic.scaled import Problem, regularization
from optlayers._conic.standard_form import Point
from optlayers._engines.pytorch.method import Method, Sizes


def classical_penalty(weight: Tensor, norm: Tensor) -> Tensor:
    """σ = 2ω/‖A‖: unlike PDHG's, it answers to a typical singular value of A, not the largest."""
    return 2 * weight / norm


def sizes(problem: Problem, weight: Tensor, norm: Tensor) -> Sizes:
    return factor(problem, classical_penalty(weight, norm))


def factor(problem: Problem, penalty: Tensor) -> Sizes:
    """The step sizes for a penalty that is a column, or has an entry for each row."""
    A, column = problem.A.dense(), penalty[:, :, None]
    gram = column * (A.mT @ A) if penalty.shape[1] == 1 else A.mT @ (column * A)
    identity = torch.eye(A.shape[2], dtype=A.dtype, device=A.device)
    ridge = regularization(A) * column.mean(1, keepdim=True) * identity
    return Sizes(Dense(torch.linalg.inv_ex(problem.P.dense() + gram + ridge).inverse), penalty)


def step(problem: Problem, point: Point, sizes: Sizes, relaxation: float = 1.0) -> Point:
    x, y = point
    new_y = problem.project(problem.ascend(x, y, sizes.dual))
    move = sizes.primal.times(problem.gradient(x, y.lerp(new_y, 2)))
    return Point(x.sub(move, alpha=relaxation), y.lerp(new_y, relaxation))


METHOD = Method(sizes, step, relaxation=2.0, name="admm")
