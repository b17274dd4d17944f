"""Solving a batch on the CPU: which method runs when, in how many lanes, on how many threads."""

import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from optlayers.constants import CHECK_EVERY, KKT_TOLERANCE, UNCONVERGED
from optlayers.kernels import entries
from optlayers.kernels.control import STOP
from optlayers.kernels.entries import Adjoint, Progress, Share, Stage
from optlayers.kernels.lanes import WIDTH
from optlayers.kernels.memory import new_buffer
from optlayers.kernels.optimality import ITERATIONS, STATUS
from optlayers.kernels.plan import Plan
from optlayers.kernels.problem import Tables
from optlayers.kernels.threads import run_together

_HAND_OFF = 400_000  # cycles of work that make it worth waking another thread
_WIDE_BYTES = 2**29  # a thread whose lanes would need more takes one sample at a time
_UNSOLVED = np.array([[UNCONVERGED, 0, np.inf, np.inf, np.inf]])


class Solver:
    """Solves batches of one plan. It keeps nothing of a call."""

    def __init__(self, plan: Plan, tolerance: float, max_iterations: int) -> None:
        self.plan, self.tolerance, self.max_iterations = plan, tolerance, max_iterations
        self._workspace = {factors: plan.workspace(factors) for factors in (False, True)}

    def width(self, batch: int) -> int:
        return WIDTH if batch > 2 and 8 * WIDTH * self._workspace[True] <= _WIDE_BYTES else 1

    def bytes_needed(self, batch: int, threads: int) -> int:
        width, plan = self.width(batch), self.plan
        lanes = width * min(threads, -(-batch // width))
        return 8 * (lanes * self._workspace[True] + 3 * batch * (plan.n + plan.m))

    def _stages(self, warm: bool) -> Iterator[tuple[int, int, bool]]:
        """The PDHG steps, Newton steps and interior-point finish of each stage, by their costs."""
        step, newton = self.plan.costs
        if newton < math.inf:
            if warm:
                yield 0, 4, False
            blocks = max(round(newton / step / CHECK_EVERY), 1)
            if blocks > 3:
                yield 5 * blocks * CHECK_EVERY, 3, False
            elif self.plan.suits_newton:
                yield blocks * CHECK_EVERY, 8, False
            yield 0, 0, True
        steps = 25 * CHECK_EVERY
        while True:
            yield steps, 4 if newton < steps * step else 0, False
            steps *= 2

    def solve(
        self,
        tables: Tables,
        batch: int,
        start: tuple[np.ndarray, np.ndarray] | None,
        threads: int,
        time_limit: float | None,
    ) -> Progress:
        """Each stage regroups the samples that are left, so a slow one holds up no others."""
        plan, counters, samples = self.plan, np.zeros(2, np.intp), np.arange(batch)
        x, y = np.zeros((batch, plan.n)), np.zeros((batch, plan.m))
        if start is not None:
            x[:], y[:] = start
        progress = Progress(x, y, _UNSOLVED.repeat(batch, 0), np.zeros((batch, 1)))
        width, room = self.width(batch), self.max_iterations
        timer = time_limit and threading.Timer(time_limit, counters.__setitem__, (STOP, 1))
        if timer:
            timer.start()
        try:
            for steps, newton, interior in self._stages(start is not None):
                stage = Stage(
                    min(steps, room), newton, interior, self.tolerance, float(self.max_iterations)
                )
                cost = steps * plan.costs.step + (newton or interior) * plan.costs.newton * 4
                arguments = tables, progress, stage
                self._run(
                    entries.solve,
                    arguments,
                    samples,
                    counters,
                    width,
                    threads,
                    cost,
                    bool(newton or interior),
                )
                if not progress.evidence[:, STATUS].any():
                    break
                status, iterations = progress.evidence[:, STATUS], progress.evidence[:, ITERATIONS]
                samples = np.flatnonzero(
                    (status == UNCONVERGED) & (iterations < self.max_iterations)
                )
                if counters[STOP] or not len(samples):
                    break
                if interior:  # what it leaves far from optimal is no place for PDHG to start
                    lost = samples[~(progress.evidence[samples, ITERATIONS + 1 :].max(1) < 1e-3)]
                    x[lost], y[lost] = 0.0, 0.0
                room = self.max_iterations - int(iterations[samples].max())
        finally:
            if timer:
                timer.cancel()
        return progress

    def differentiate(
        self,
        tables: Tables,
        x: np.ndarray,
        y: np.ndarray,
        gx: np.ndarray,
        gy: np.ndarray,
        threads: int,
    ) -> Adjoint:
        """MINRES goes first where it can take many steps for the price of a factorization."""
        batch, (step, newton) = len(gx), self.plan.costs
        adjoint = Adjoint(
            x, y, gx, gy, np.empty(gx.shape), np.empty(gy.shape), np.empty((batch, 1))
        )
        samples, counters, width = np.arange(batch), np.zeros(2, np.intp), self.width(batch)
        if newton > 300 * step:
            steps = int(min(newton / step, 20_000))
            self._run(
                entries.differentiate,
                (tables, adjoint, steps),
                samples,
                counters,
                width,
                threads,
                steps * step,
                False,
            )
            samples = np.flatnonzero(~(adjoint.error <= 1e-2 * KKT_TOLERANCE))
        if newton < math.inf and len(samples):
            self._run(
                entries.differentiate,
                (tables, adjoint, 0),
                samples,
                counters,
                width,
                threads,
                2 * newton,
                True,
            )
        return adjoint

    def _run(
        self,
        kernel: Callable[..., None],
        arguments: tuple[Any, ...],
        samples: np.ndarray,
        counters: np.ndarray,
        width: int,
        threads: int,
        cost: float,
        factors: bool,
    ) -> None:
        groups = -(-len(samples) // width)
        if groups * width > len(samples):
            samples = samples.take(np.arange(groups * width), mode="clip")
        plan = self.plan.structure, self.plan.assembly if factors else self.plan.unfactored
        counters[0] = 0

        def task() -> None:
            buffer = new_buffer(self._workspace[factors], width)
            kernel(Share(samples, counters, np.zeros(2, np.intp), buffer), plan, *arguments)

        if groups == 1 or threads == 1 or cost * groups < _HAND_OFF:
            task()
        else:
            run_together(task, min(threads, groups), counters)
