"""Running a kernel over a batch: in how many lanes, and on how many threads."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numba import typeof

from optlayers._engines.kernels.entries import IS_LOADED, OWN_COUNTERS, ThreadWork
from optlayers._engines.kernels.kkt import KKTLayout
from optlayers._engines.kernels.linalg import blas
from optlayers._engines.kernels.loaded import LARGEST_KEPT
from optlayers._engines.kernels.plan import DensePlan, Plan
from optlayers._engines.kernels.problem import Tables
from optlayers._engines.kernels.simd.interrupts import NEXT, STOP
from optlayers._engines.kernels.simd.lanes import WIDTH
from optlayers._engines.kernels.simd.spans import new_buffer
from optlayers._engines.kernels.simd.threads import run_together

Job = tuple[Any, np.ndarray, tuple]  # a kernel, its samples, and its own arguments

_HAND_OFF = 500_000  # cycles of work that make it worth waking another thread
# Torch's threads and those of the BLAS spin for a while after their work, each in the other's way.
_SHARED_WORK = 500_000_000  # multiply-adds of a factorization that far outlasts that
_WIDE_BYTES = 800_000_000  # a thread whose lanes would reserve more takes fewer
_LONG_FACTORIZATION = 5_000_000  # cycles, from which idle threads justify compiling another width


def lanes_for(plan: Plan, batch: int, threads: int) -> int:
    """Lanes pay once a few of them are full. Each width is compiled when it is first needed."""
    if batch <= 2 or plan.widest == 1:
        return 1
    room, half = _WIDE_BYTES // (8 * plan.workspace[True]), WIDTH // 2
    if batch <= half * threads and plan.costs.newton > _LONG_FACTORIZATION:
        room = min(room, half)
    return WIDTH if room >= WIDTH else half if room >= half else 1


class Call:
    """The samples of a batch that still need work, and the threads that do it."""

    def __init__(self, plan: Plan, tables: Tables, batch: int, threads: int) -> None:
        self.plan, self.tables, self.batch = plan, tables, batch
        self.threads, self.width = threads, lanes_for(plan, batch, threads)
        self.samples, self.counters = np.arange(batch), np.zeros(2, np.intp)

    def stop(self) -> None:
        self.counters[STOP] = 1

    def run(self, kernel: Any, *arguments: Any, cost: float, factors: float) -> None:
        """Run a kernel over the samples, at an estimated cost and factorizations for each group."""
        width, samples = self.width, self.samples
        groups = -(-len(samples) // width)
        if groups * width > len(samples):
            samples = samples.take(np.arange(groups * width), mode="clip")
        self.counters[NEXT] = 0
        team = min(groups, self.threads) if cost * groups >= _HAND_OFF else 1
        if isinstance(self.plan, DensePlan):
            return self._run_dense(self.plan, (kernel, samples, arguments), team, factors)
        layout = self.plan.kkt_layout if factors else self.plan.no_kkt_layout
        task = partial(self._work, (kernel, samples, arguments), layout, [])
        if team > 1 and width == 1:  # semidefinite cones may call the BLAS
            with blas.limited_to(1):
                return self._share(task, team)
        return self._share(task, team)

    def _run_dense(self, plan: DensePlan, job: Job, team: int, factors: float) -> None:
        shared = len(self.tables.P) == len(self.tables.A) == 1
        keeps = factors and shared and plan.workspace[True] <= LARGEST_KEPT
        loaded = plan.last_loaded.take(self.tables) if keeps else None
        alike = math.inf if keeps else factors * (self.batch if shared else 1)
        layout = plan.layout_for(alike) if factors else plan.no_kkt_layout
        task = partial(self._work, job, layout, loaded.buffers if loaded else [])
        is_alone = self.batch == 1 and plan.dense_work > _SHARED_WORK
        with blas.limited_to(self.threads if is_alone else 1):
            self._share(task, team)
        if loaded and not self.counters[STOP]:  # or a factorization may have been cut short
            plan.last_loaded.keep(loaded)

    def _share(self, task: Callable[[], None], team: int) -> None:
        if team > 1:
            run_together(task, team, self.stop)
        else:
            task()

    def _work(self, job: Job, layout: KKTLayout, loaded: list[np.ndarray]) -> None:
        """One thread's part. It takes a workspace from `loaded` if it can, and leaves its own."""
        (kernel, samples, arguments), plan, width = job, self.plan, self.width
        own_counters = np.zeros(OWN_COUNTERS, np.intp)
        buffer = None
        if loaded:
            with contextlib.suppress(IndexError):  # another thread took the last
                buffer, own_counters[IS_LOADED] = loaded.pop(), True
        if buffer is None:
            buffer = new_buffer(plan.workspace[layout is not plan.no_kkt_layout], width)
        work = ThreadWork(samples, self.counters, own_counters, buffer)
        everything = work, (plan.structure, layout), self.tables, *arguments
        # Numba takes longer to type these arguments than a small problem takes to solve.
        if (kernel, width) not in plan.compiled:
            plan.compiled[kernel, width] = kernel.compile(tuple(map(typeof, everything)))
        plan.compiled[kernel, width](*everything)
        if own_counters[IS_LOADED]:
            loaded.append(buffer)
