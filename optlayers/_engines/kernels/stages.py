"""Solving a batch on the CPU: which method runs when."""

import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from optlayers._conic.constants import (
    CHECK_EVERY,
    DISTANCE_SLACK,
    DOUBTFUL,
    ITERATIONS,
    KKT_AIM,
    OPTIMAL,
    PRIMAL_RESIDUAL,
    STATUS,
    UNCONVERGED,
)
from optlayers._engines.kernels import entries, sweep
from optlayers._engines.kernels.call import Call, Job, lanes_for
from optlayers._engines.kernels.entries import Adjoint, Progress, Stage
from optlayers._engines.kernels.plan import Plan, Plans, SparsePlan
from optlayers._engines.kernels.problem import Tables
from optlayers._engines.kernels.quadratic.plan import QuadraticPlan, plan_quadratic
from optlayers._engines.kernels.simd.interrupts import STOP

_COSTLY_FACTOR_STEPS = (
    80  # a factorization that costs this many steps lets PDHG try on its own first
)
# A point within the tolerance can still hold a wrong guess at what is active, and so give a wrong
# gradient. The finishes therefore try for this fraction of it.
_TIGHTER = 1e-4
_LONG_RUN = (
    100 * CHECK_EVERY
)  # steps, after which a sample within the tolerance stops trying for it
_LEAST_DISTANCE = 1e-7  # from the solution; a tighter tolerance asks only for smaller residuals
_MINRES_STEPS = 250, 50_000  # the fewest that are worth trying, and the most
_USUAL_FACTORIZATIONS = 8  # what the stages cost on a strictly convex QP
_UNSOLVED = np.array([[UNCONVERGED, 0, 0, np.inf, np.inf, np.inf]])


def unsolved(x: np.ndarray, y: np.ndarray) -> Progress:
    return Progress(x, y, _UNSOLVED.repeat(len(x), 0), np.zeros((len(x), 1)))


class Solver:
    """Solves batches of one pattern. No result depends on an earlier call."""

    def __init__(self, plans: Plans, tolerance: float, max_iterations: int) -> None:
        self.plans, self.tolerance, self.max_iterations = plans, tolerance, max_iterations
        self._quadratic = plan_quadratic(plans.shape)

    def bytes_needed(self, batch: int, threads: int) -> int:
        plan = self.plans.choose(batch)
        width = lanes_for(plan, batch, threads)
        lanes = width * min(threads, -(-batch // width))
        return 8 * (lanes * plan.workspace[True] + 3 * batch * (plan.n + plan.m))

    def solve(
        self,
        tables: Tables,
        start: Any,
        batch: int,
        threads: int,
        time_limit: float | None,
        patient: bool,
    ) -> Progress:
        """Solve from `start`, which is a pair of arrays or None."""
        plan = self.plans.choose(batch, tables)
        x, y = np.zeros((batch, plan.n)), np.zeros((batch, plan.m))
        if start is not None:
            x[:], y[:] = start
        progress, call = unsolved(x, y), Call(plan, tables, batch, threads)
        jobs = self.schedule(call, progress, start is not None, patient)
        if time_limit is None:
            call.run_all(jobs)
            return progress
        timer = threading.Timer(min(time_limit, threading.TIMEOUT_MAX), call.stop)
        timer.start()
        try:
            call.run_all(jobs)
        finally:
            timer.cancel()
        return progress

    def differentiate(
        self, tables: Tables, vectors: list[np.ndarray], threads: int, unrolled: bool = False
    ) -> Adjoint:
        """Solve the gradient's system for the vectors x, y, gx and gy.

        If `unrolled`, the reverse sweep of PDHG comes first, and leaves the rest little or nothing.
        """
        (x, y, gx, gy), batch = vectors, len(vectors[2])
        plan = self.plans.choose(batch, tables)
        adjoint = Adjoint(
            x, y, gx, gy, np.empty(gx.shape), np.empty(gy.shape), np.empty((batch, 1))
        )
        call = Call(plan, tables, batch, threads)
        if unrolled:
            sweep.run(call, adjoint, self.max_iterations)
        call.run_all(self.gradient_schedule(call, adjoint))
        return adjoint

    def gradient_schedule(self, call: Call, adjoint: Adjoint) -> Iterator[Job]:
        """What to run on the samples whose gradient is still unsolved."""
        step, newton = call.plan.costs
        if len(call.samples) and (first := self._first_plan(call)):
            yield first.differentiation(adjoint)
            call.samples = np.flatnonzero(~(adjoint.error <= KKT_AIM))
        if newton > _MINRES_STEPS[0] * step and len(call.samples):
            steps = int(min(newton / step, _MINRES_STEPS[1]))
            yield Job(entries.differentiate, (adjoint, steps), steps * step, factors=0)
            call.samples = np.flatnonzero(~(adjoint.error <= KKT_AIM))
        if newton < math.inf and len(call.samples):
            yield Job(entries.differentiate, (adjoint, 0), 2 * newton, factors=1)

    def verify(self, tables: Tables, vectors: list[np.ndarray], threads: int) -> np.ndarray:
        """The residuals of the gradient's system, for the vectors x, y, gx, gy, u and w."""
        error = np.empty((len(vectors[2]), 1))
        plan = self.plans.choose(len(error), tables)
        call, cost = Call(plan, tables, len(error), threads), 10 * plan.costs.step
        call.run(Job(entries.differentiate, (Adjoint._make([*vectors, error]), -1), cost, 0))
        return error[:, 0]

    def _first_plan(self, call: Call) -> QuadraticPlan | None:
        """The plan of the active-set method, if that is likely to be faster than the stages."""
        if self._quadratic is None:
            return None
        (step, newton), groups = call.plan.costs, -(-call.batch // call.width)
        if isinstance(
            call.plan, SparsePlan
        ):  # PDHG may well do without a factor that has much fill
            newton = min(newton, _COSTLY_FACTOR_STEPS * step)
        theirs = _USUAL_FACTORIZATIONS * groups * newton
        return self._quadratic if self._quadratic.cost(call.tables, call.batch) < theirs else None

    def _aims(self) -> tuple[float, float]:
        """The tolerances of PDHG and of the finishes."""
        tolerance = min(self.tolerance, max(self.tolerance / 10, 1e-13))
        return tolerance, min(tolerance, max(_TIGHTER * self.tolerance, 1e-13))

    def _stages(self, plan: Plan, warm: bool) -> Iterator[Stage]:
        """What to try on the samples that are still undecided.

        The interior-point method costs about a dozen factorizations, and seldom fails. Cheaper
        attempts come before it, and long runs of PDHG are the last resort.
        """
        (step, newton), suits_newton = plan.costs, plan.suits_newton
        tolerance, tight = self._aims()
        if newton < math.inf:
            steps = plan.fewest_steps * max(round(newton / step / plan.fewest_steps), 1)
            if newton > _COSTLY_FACTOR_STEPS * step:
                yield Stage(tolerance, pdhg_steps=2 * steps, newton_steps=4 if suits_newton else 0)
                yield Stage(tolerance, pdhg_steps=3 * steps, newton_steps=2)
            else:
                if warm:
                    yield Stage(tight, newton_steps=6)
                if suits_newton:
                    yield Stage(tight, pdhg_steps=steps, newton_steps=8)
            yield Stage(tight, interior_point=True)
        steps = _LONG_RUN // 4
        while True:
            yield Stage(tolerance, pdhg_steps=steps, newton_steps=4 if newton < steps * step else 0)
            steps *= 2

    def schedule(
        self, call: Call, progress: Progress, warm: bool, patient: bool = False
    ) -> Iterator[Job]:
        """What to run. Each stage regroups the samples, so that a slow one holds up no others."""
        (x, y, info, _), costs = progress, call.plan.costs
        limit = room = self.max_iterations
        status, iterations = info[:, STATUS], info[:, ITERATIONS]
        distance = max(DISTANCE_SLACK * self.tolerance, _LEAST_DISTANCE)
        if first := self._first_plan(call):
            yield first.solution(progress, (self._aims()[1], distance, float(limit)), warm)
            call.samples = np.flatnonzero(status == UNCONVERGED)
            if not len(call.samples):
                return
        for stage in self._stages(call.plan, warm):
            if stage.pdhg_steps > room:
                stage = stage._replace(pdhg_steps=room)
            factorizations = 12 if stage.interior_point else stage.newton_steps / 2
            cost = stage.pdhg_steps * costs.step
            if factorizations:  # costs.newton can be infinite, and 0 * inf is NaN
                cost += factorizations * costs.newton
            yield Job(entries.solve, (progress, stage, limit, distance), cost, factorizations)
            if not np.count_nonzero(status):
                return
            error, left = info[:, PRIMAL_RESIDUAL:].max(1), status == UNCONVERGED
            last = (iterations >= limit) | bool(call.counters[STOP])
            final = stage.interior_point or stage.pdhg_steps >= _LONG_RUN
            within = left & (error <= self.tolerance) & (last | final)
            status[within] = DOUBTFUL if call.tables.strict else OPTIMAL
            if stage.interior_point and not patient:  # other units are a better bet than PDHG
                status[(status == UNCONVERGED) & ~last] = DOUBTFUL
            left = (status == UNCONVERGED) & ~last
            if not left.any():
                return
            call.samples, room = np.flatnonzero(left), limit - int(iterations[left].max())
            if not stage.pdhg_steps:  # a finish that ends far off is no place to go on from
                lost = left & ~(error < (1e-3 if stage.interior_point else 1))
                x[lost], y[lost], info[lost, PRIMAL_RESIDUAL:] = 0.0, 0.0, np.inf
