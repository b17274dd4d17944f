"""Each sample's best point so far in a solve, with its status and residuals."""

import math
import time

import torch
from torch import Tensor

from optlayers._conic.constants import (
    INFEASIBLE,
    INFO_COLUMNS,
    ITERATIONS,
    METHOD_CODES,
    OPTIMAL,
    PRIMAL_RESIDUAL,
    STATUS,
    UNBOUNDED,
    UNCONVERGED,
)
from optlayers._conic.optimality import OptimalityTest
from optlayers._conic.standard_form import Point
from optlayers._support.batches import choose, finite, norm_inf


class BestIterate:
    """Methods update it with their iterates, and read from it which samples are undecided.

    Attributes:
        method: The name of the method at work, which gets the credit for what is entered.
    """

    def __init__(self, start: Point, tolerance: float, time_limit: float | None) -> None:
        self.tolerance, self.method = tolerance, "unknown"
        self.deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
        self.point = Point(start.x.clone(), start.y.clone())
        self.info = start.x.new_full((len(start.x), INFO_COLUMNS), 0, dtype=torch.float64)
        self.info[:, STATUS], self.info[:, PRIMAL_RESIDUAL:] = UNCONVERGED, torch.inf

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() > self.deadline

    def is_undecided(self, samples: Tensor) -> Tensor:
        return self.info[samples, STATUS] == UNCONVERGED

    def count(self, samples: Tensor, iterations: int) -> None:
        self.info[samples, ITERATIONS] += iterations * self.is_undecided(samples)

    def update(self, samples: Tensor, test: OptimalityTest, point: Point, sigma: Tensor) -> None:
        """Keep the point if it is the best yet. Half a step makes y and the slack complementary."""
        v = test.problem.ascend(point.x, point.y, sigma)
        point = Point(point.x, test.problem.project(v))
        residuals = test.residuals(point, (point.y - v) / sigma)
        worst = norm_inf(residuals)
        better = worst < norm_inf(self.info[samples, PRIMAL_RESIDUAL:])
        status = torch.where(worst <= self.tolerance, OPTIMAL, UNCONVERGED)
        self._enter(samples, better, point, status, residuals)

    def check_certificates(self, samples: Tensor, test: OptimalityTest, drift: Point) -> None:
        """Without a solution, the iterates drift along a certificate of that."""
        x, y = test.ray(drift)
        infeasible, unbounded = test.proves_infeasible(y), test.proves_unbounded(x)
        ray = Point(x * ~infeasible, y * infeasible)
        status = torch.where(infeasible, INFEASIBLE, UNBOUNDED)
        residuals = self.info[samples, PRIMAL_RESIDUAL:]
        self._enter(samples, (infeasible | unbounded) & finite(*ray), ray, status, residuals)

    def _enter(
        self, samples: Tensor, mask: Tensor, point: Point, status: Tensor, residuals: Tensor
    ) -> None:
        old = *self.point.select(samples), self.info[samples]
        method = torch.full_like(status, METHOD_CODES[self.method])
        info = torch.cat([status, old[2][:, ITERATIONS, None], method, residuals], 1)
        new = choose(mask & self.is_undecided(samples)[:, None], (*point, info), old)
        self.point.x[samples], self.point.y[samples], self.info[samples] = new
