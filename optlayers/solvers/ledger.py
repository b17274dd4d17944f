"""The record of a solve: each sample's best point so far, and the evidence for it."""

import math
import time

import torch
from torch import Tensor

from optlayers.constants import (
    INFEASIBLE,
    ITERATIONS,
    OPTIMAL,
    PRIMAL_RESIDUAL,
    STATUS,
    UNBOUNDED,
    UNCONVERGED,
)
from optlayers.solvers.batches import choose, finite, largest
from optlayers.solvers.optimality import Yardstick
from optlayers.standard_form import Point


class Ledger:
    """Methods hand in candidates for some samples, and learn which of those are still open."""

    def __init__(self, start: Point, tolerance: float, time_limit: float | None) -> None:
        self.tolerance = tolerance
        self.deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
        self.point = Point(start.x.clone(), start.y.clone())
        self.evidence = start.x.new_full((len(start.x), 5), torch.inf, dtype=torch.float64)
        self.evidence[:, STATUS], self.evidence[:, ITERATIONS] = UNCONVERGED, 0

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() > self.deadline

    def is_open(self, samples: Tensor) -> Tensor:
        return self.evidence[samples, STATUS] == UNCONVERGED

    def count(self, samples: Tensor, iterations: int) -> None:
        self.evidence[samples, ITERATIONS] += iterations * self.is_open(samples)

    def offer(self, samples: Tensor, yardstick: Yardstick, point: Point, sigma: Tensor) -> None:
        """Keep the point if it is the best yet. Half a step makes y and the slack complementary."""
        v = yardstick.problem.ascend(point.x, point.y, sigma)
        point = Point(point.x, yardstick.problem.project(v))
        residuals = yardstick.residuals(point, (point.y - v) / sigma)
        worst = largest(residuals)
        better = worst < largest(self.evidence[samples, PRIMAL_RESIDUAL:])
        status = torch.where(worst <= self.tolerance, OPTIMAL, UNCONVERGED)
        self._enter(samples, better, point, status, residuals)

    def offer_rays(self, samples: Tensor, yardstick: Yardstick, drift: Point) -> None:
        """Without a solution, the iterates drift along a certificate of that."""
        x, y = yardstick.ray(drift)
        infeasible, unbounded = yardstick.proves_infeasible(y), yardstick.proves_unbounded(x)
        ray = Point(x * ~infeasible, y * infeasible)
        status = torch.where(infeasible, INFEASIBLE, UNBOUNDED)
        residuals = self.evidence[samples, PRIMAL_RESIDUAL:]
        self._enter(samples, (infeasible | unbounded) & finite(*ray), ray, status, residuals)

    def _enter(
        self, samples: Tensor, mask: Tensor, point: Point, status: Tensor, residuals: Tensor
    ) -> None:
        old = *self.point.select(samples), self.evidence[samples]
        evidence = torch.cat([status, old[2][:, ITERATIONS, None], residuals], 1)
        new = choose(mask & self.is_open(samples)[:, None], (*point, evidence), old)
        self.point.x[samples], self.point.y[samples], self.evidence[samples] = new
