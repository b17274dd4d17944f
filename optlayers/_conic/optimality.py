"""The tests behind a status: relative residuals for a solution, and Farkas rays for none.

Each residual is compared, entry by entry, with the terms that it sums. So a status does not depend
on the units of the data, of a constraint or of a variable.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from optlayers._conic.constants import (
    GAP_FLOOR,
    GROWTH_LIMIT,
    INVALID,
    OPTIMAL,
    RAY_FLOOR,
    RAY_MARGIN,
    RAY_NOISE,
    RAY_TOLERANCE,
    SIZE_FLOOR,
    UNCONVERGED,
)
from optlayers._conic.operators import Operator, absolute
from optlayers._conic.scaled import Problem, clean, scale
from optlayers._conic.standard_form import ConeData, Pattern, Point
from optlayers._support.batches import divide, finite, inner, norm_inf, smallest_nonzero


class OptimalityTest(NamedTuple):
    """A problem with what its tests need: |P|, |A|, and the sizes that its data suggest.

    The least sizes of x and y keep the terms of a residual from all vanishing. The caps keep an
    iterate that has run off along a ray from making every residual look small.
    """

    problem: Problem
    P: Operator
    A: Operator
    least_x: Tensor
    least_y_per_x: Tensor
    primal_cap: Tensor
    dual_cap: Tensor

    @classmethod
    def of(cls, problem: Problem) -> "OptimalityTest":
        P, A = absolute(problem.P), absolute(problem.A)
        cost, curvature = norm_inf(problem.q), norm_inf(P.diagonal())
        by_cost, by_bounds = divide(cost, curvature), smallest_nonzero(problem.minus_b)
        least_x = smallest_nonzero(torch.cat(torch.broadcast_tensors(by_cost, by_bounds), 1))
        least_y = SIZE_FLOOR * smallest_nonzero(P.diagonal()).nan_to_num(posinf=0)
        least_y = least_y.where((cost > 0) | (curvature > 0), 1)
        # With b = 0 a problem is feasible, and with q = 0 it is bounded, so those need no cap.
        bound = norm_inf(problem.minus_b)
        primal_cap = (GROWTH_LIMIT * bound.maximum(by_cost)).where(bound > 0, torch.inf)
        dual_cap = (GROWTH_LIMIT * cost.maximum(curvature * bound)).where(cost > 0, torch.inf)
        return cls(problem, P, A, least_x.nan_to_num(posinf=1), least_y, primal_cap, dual_cap)

    def sizes(self, point: Point) -> tuple[Tensor, Tensor]:
        """X and Y, the sizes of x and y. Both are positive."""
        X = torch.maximum(norm_inf(point.x), self.least_x)
        slope = torch.maximum(norm_inf(self.problem.P.times(point.x)), norm_inf(self.problem.q))
        return X, norm_inf(point.y).maximum(slope).maximum(X * self.least_y_per_x)

    def residuals(self, point: Point, slack: Tensor) -> Tensor:
        """The primal and dual residuals and the gap, as (batch, 3), for y in K* and slack in K."""
        problem, (x, y), (X, Y) = self.problem, point, self.sizes(point)
        row, column = (factors.to(x.dtype) for factors in problem.scaling)
        # Every entry counts as a fraction of its vector's size, in our units and in the user's.
        x_floor = (norm_inf(x * column) / column).minimum(X).maximum(self.least_x)
        y_floor = (norm_inf(y * row) / row).minimum(Y).where(norm_inf(y) > 0, Y)
        x_size = x.abs() + SIZE_FLOOR * x_floor
        y_size = y.abs() + SIZE_FLOOR * y_floor.maximum(X * self.least_y_per_x)
        b_size, q_size = problem.minus_b.abs(), problem.q.abs()

        primal = problem.A.times(x, plus=problem.minus_b) + slack
        primal_terms = problem.cone.pool(self.A.times(x_size, plus=b_size)).minimum(self.primal_cap)
        dual_terms = self.P.times(x_size, plus=self.A.T.times(y_size, plus=q_size))
        dual_terms = dual_terms.minimum(self.dual_cap)
        energy = inner(x, problem.P.times(x))
        gap = energy + inner(problem.q, x) - inner(problem.minus_b, y)
        least = torch.maximum(self.least_x / X, X * self.least_y_per_x / Y)
        gap_floor = (SIZE_FLOOR * least).clamp(
            min=GAP_FLOOR if x.dtype == torch.float64 else SIZE_FLOOR
        )
        gap_floor = gap_floor * X.minimum(self.primal_cap) * Y.minimum(self.dual_cap)
        gap_terms = energy + inner(q_size, x.abs()) + inner(b_size, y.abs()) + gap_floor
        ratios = [(primal, primal_terms), (problem.gradient(x, y), dual_terms), (gap, gap_terms)]
        return torch.cat([_largest_ratio(*pair) for pair in ratios], 1)

    def ray(self, direction: Point) -> Point:
        """A direction with a largest entry of one, its noise cleared, and its y in K*."""
        x, y = (divide(part, norm_inf(part)) for part in direction)
        noise = max(RAY_NOISE, torch.finfo(x.dtype).eps)
        return Point(x * (x.abs() > noise), self.problem.project(y * (y.abs() > noise)))

    def proves_infeasible(self, ray: Tensor) -> Tensor:
        """Whether A'y = 0 and b'y < 0, for a y in K*."""
        problem, floor = self.problem, RAY_FLOOR * norm_inf(ray)
        error = _largest_ratio(problem.A.T.times(ray), self.A.T.times(ray.abs()))
        violation = norm_inf(problem.project(problem.minus_b))
        terms = inner(problem.minus_b.abs(), ray.abs()) + floor * violation
        return _is_ray(error, inner(problem.minus_b, ray), terms) & (violation > 0)

    def proves_unbounded(self, ray: Tensor) -> Tensor:
        """Whether Px = 0, -Ax is in K, and q'x < 0."""
        problem, floor = self.problem, RAY_FLOOR * norm_inf(ray)
        size = ray.abs()
        outside = problem.project(problem.A.times(ray))
        error = torch.maximum(
            _largest_ratio(problem.P.times(ray), self.P.times(size)),
            _largest_ratio(outside, problem.cone.pool(self.A.times(size))),
        )
        terms = inner(problem.q.abs(), size) + floor * norm_inf(problem.q)
        return _is_ray(error, -inner(problem.q, ray), terms)

    def residuals_at(self, point: Point) -> Tensor:
        """The residuals of any point. The distance of y from K* counts as a dual residual."""
        problem, (x, y) = self.problem, point
        excess, inside = problem.A.times(x, plus=problem.minus_b), problem.project(y)
        primal, dual, gap = self.residuals(Point(x, inside), problem.project(excess) - excess).T
        y_terms = problem.cone.pool(y.abs()) + SIZE_FLOOR * self.sizes(point)[1]
        return torch.stack(
            [primal, dual.maximum(_largest_ratio(y - inside, y_terms)[:, 0]), gap], 1
        )


@torch.no_grad()
def verify(pattern: Pattern, data: ConeData, point: Point, tolerance: float) -> Tensor:
    """The info (batch, 6) for any candidate: `OPTIMAL`, `UNCONVERGED` or `INVALID`."""
    valid = finite(*data)
    problem = scale(pattern, clean(data, valid))
    scaled = (part.expand(max(data.batch, len(part)), -1) for part in problem.scaling.apply(point))
    return make_info(OptimalityTest.of(problem).residuals_at(Point(*scaled)), valid, tolerance)


def make_info(residuals: Tensor, valid: Tensor, tolerance: float, iterations: int = 0) -> Tensor:
    residuals = residuals.where(valid, torch.inf)
    status = torch.where(norm_inf(residuals) <= tolerance, OPTIMAL, UNCONVERGED)
    status = status.where(valid, INVALID)
    steps, unknown_method = iterations * valid.expand_as(status), torch.zeros_like(status)
    return torch.cat([status, steps, unknown_method, residuals.double()], 1)


def _largest_ratio(residual: Tensor, terms: Tensor) -> Tensor:
    """The largest ratio. 0/0 is zero, and nothing that overflowed can pass."""
    ratios = (residual / terms).where(residual != 0, 0) + 0 * terms
    return norm_inf(ratios).nan_to_num(torch.inf, torch.inf)


def _is_ray(error: Tensor, gain: Tensor, terms: Tensor) -> Tensor:
    # Single precision cannot show so small an error; its margin grows in step.
    tolerance = max(RAY_TOLERANCE, 10 * torch.finfo(error.dtype).eps)
    return (error <= tolerance) & (gain > max(RAY_MARGIN, 100 * tolerance) * terms)
