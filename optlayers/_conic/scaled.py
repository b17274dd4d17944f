"""A batch of cone programs in scaled units, which is what every method works on."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from optlayers._conic.cones.product import Product
from optlayers._conic.constants import NEGLIGIBLE_ENTRY, NORM_MARGIN, POWER_ITERATIONS
from optlayers._conic.operators import Operator, absolute, operator
from optlayers._conic.scaling import Scaling, equilibrate
from optlayers._conic.standard_form import ConeData, Pattern, Point
from optlayers._support.batches import divide, noise, norm_2, norm_inf


class Problem(NamedTuple):
    """minimize x'Px/2 + q'x subject to b - Ax in K. Every tensor has `batch` rows, or one.

    Attributes:
        minus_b: -b, which a product with A can add in the same operation.
        project: Π, the projection onto the dual of `cone`.
        curvature: A diagonal matrix that is no less than P, and is P if that is diagonal.
        quadratic: Whether P has any entries.
    """

    P: Operator
    q: Tensor
    A: Operator
    minus_b: Tensor
    cone: Product
    project: Callable[[Tensor], Tensor]
    curvature: Tensor
    scaling: Scaling
    quadratic: bool

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """Px + q + A'y, the gradient of the Lagrangian in x."""
        linear = self.A.T.times(y, plus=self.q)
        return self.P.times(x, plus=linear) if self.quadratic else linear

    def ascend(self, x: Tensor, y: Tensor, sigma: Tensor) -> Tensor:
        """y + σ(Ax - b), whose projection is the next multiplier."""
        return torch.addcmul(y, sigma, self.A.times(x, plus=self.minus_b))

    def origin(self, batch: int) -> Point:
        n, m = self.q.shape[1], self.minus_b.shape[1]
        return Point(self.q.new_zeros(batch, n), self.q.new_zeros(batch, m))


def scale(
    pattern: Pattern,
    data: ConeData,
    dtype: torch.dtype | None = None,
    scaling: Scaling | None = None,
    smooth: bool = False,
) -> Problem:
    """The scaled problem, as a differentiable function of finite data.

    The scaling, if none is given, ignores entries of A that are zero or rounding noise, so it jumps
    when they grow. With `smooth` it counts them, for those who differentiate it.
    """
    n, shared = pattern.n, len(data.P) == len(data.A) == 1
    like_A = partial(operator, pattern.A_rows, pattern.A_columns, (pattern.m, n), shared)
    P, A = operator(pattern.P_rows, pattern.P_columns, (n, n), shared, data.P), like_A(data.A)
    if scaling is None:
        counted = data.A.detach().abs() > NEGLIGIBLE_ENTRY * norm_inf(data.A.detach())
        present = like_A(torch.ones_like(data.A[:1]) if smooth else counted.to(data.A.dtype))
        scaling = equilibrate(P, A, present, Product(pattern.cones, data.q), n)
    row, column = scaling
    P, A = P.scaled(column, column), A.scaled(row, column)
    P, A = P._replace(values=P.values.to(dtype)), A._replace(values=A.values.to(dtype))
    q, minus_b = (column * data.q).to(dtype), -(row * data.b).to(dtype)
    cone = Product(pattern.cones, q)
    curvature = absolute(P).times(torch.ones_like(q[:1]))
    return Problem(
        P, q, A, minus_b, cone, cone.project, curvature, scaling, len(pattern.P_rows) > 0
    )


def clean(data: ConeData, valid: Tensor) -> ConeData:
    """Finite data, with zeros for the samples that are not marked in the column `valid`."""
    return ConeData(
        *(part.where(valid if len(part) == len(valid) else part.isfinite(), 0) for part in data)
    )


def first_power(n: int, like: Tensor) -> Tensor:
    """Where the power iteration starts."""
    return noise(n, like) + 0.25


def estimate_norm(problem: Problem) -> Tensor:
    """‖A‖ by power iteration, or one if A is zero. The scaling makes one an upper bound."""
    A, x = problem.A, first_power(problem.q.shape[1], problem.q)
    for _ in range(POWER_ITERATIONS):
        x = A.T.times(A.times(x))
        x = divide(x, norm_2(x))
    norm = norm_2(A.times(x))
    return (NORM_MARGIN * norm).where(norm > 0, 1).clamp(max=1)


def initial_weight(problem: Problem) -> Tensor:
    """A guess at ω = ‖y‖/‖x‖. It is one if there is a P, whose diagonal is scaled to about one."""
    cost, bound = norm_2(problem.q), norm_2(problem.minus_b)
    return divide(cost, bound, 1.0).where((cost > 0) & (norm_2(problem.curvature) == 0), 1)


def regularization(like: Tensor) -> float:
    """The δ for which a Cholesky factor, with eigenvalues from δ to 1/δ, has digits to spare."""
    return torch.finfo(like.dtype).eps ** 0.4
