"""Running a kernel over a batch: in how many lanes, and on how many threads."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from optlayers._engines.kernels.entries import IS_LOADED, OWN_COUNTERS, ThreadWork
from optlayers._engines.kernels.kkt import KKTLayout
from optlayers._engines.kernels.linalg import blas
from optlayers._engines.kernels.linalg.cholesky import BLAS_WORK
from optlayers._engines.kernels.loaded import LARGEST_KEPT
from optlayers._engines.kernels.plan import DensePlan, Plan
from optlayers._engines.kernels.problem import Tables
from optlayers._engines.kernels.simd.interrupts import NEXT, STOP
from optlayers._engines.kernels.simd.lanes import WIDTH
from optlayers._engines.kernels.simd.spans import new_buffer
from optlayers._engines.kernels.simd.threads import run_together

_HAND_OFF = 500_000  # cycles of work that make it worth waking another thread
# Torch's threads and those of the BLAS spin for a while after their work, each in the other's way.
_SHARED_WORK = 500_000_000  # multiply-adds of a factorization that far outlasts that
_WIDE_BYTES = 800_000_000  # a thread whose lanes would reserve more takes fewer
_LONG_FACTORIZATION = 5_000_000  # cycles, from which idle threads justify compiling another width
_TINY_FACTORIZATION = 10_000  # cycles, up to which empty lanes add less than a tenth to a call
_LARGEST_BOUND = 250_000  # values in the workspace of a job that keeps its own


class Job(NamedTuple):
    """A kernel and its own arguments, with a group's estimated cost and factorizations."""

    kernel: Any
    arguments: tuple
    cost: float
    factors: float
    runner: "Callable[[Call, Job], None] | None" = None  # for a kernel with a plan of its own


def lanes_for(plan: Plan, batch: int, threads: int) -> int:
    """Lanes pay once a few of them are full. Each width is compiled when it is first needed.

    So a tiny problem has one width for every batch.
    """
    if plan.widest == 1 or (batch <= 2 and plan.costs.newton > _TINY_FACTORIZATION):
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

    def run(self, job: Job) -> None:
        """Run a job over the samples."""
        self.counters[NEXT], team = 0, self._team(job, self.threads)
        if job.runner:
            return job.runner(self, job)
        if isinstance(self.plan, DensePlan):
            return self._run_dense(self.plan, job, team)
        task = partial(self._work, job, self._layout(job), [])
        if team > 1 and self.width == 1:  # semidefinite cones may call the BLAS
            with blas.limited_to(1):
                return self._share(task, team)
        return self._share(task, team)

    def run_all(self, jobs: Iterable[Job]) -> None:
        for job in jobs:
            self.run(job)

    def bind(self, job: Job, restored: Sequence[np.ndarray] = ()) -> Callable[[], None] | None:
        """A small job that one thread can run over and over, each time with `restored` as now."""
        is_small = self.width * self.plan.workspace[True] <= _LARGEST_BOUND
        if job.runner or isinstance(self.plan, DensePlan) or not is_small or self._team(job, 2) > 1:
            return None
        work, run = self._prepare(job, self._layout(job), None)
        arrays = work.counters, work.own_counters, *restored
        blanks = [(array.data.cast("B"), array.tobytes()) for array in arrays]

        def again() -> None:
            for memory, blank in blanks:
                memory[:] = blank
            run()

        return again

    def _team(self, job: Job, threads: int) -> int:
        groups = -(-len(self.samples) // self.width)
        return min(groups, threads) if job.cost * groups >= _HAND_OFF else 1

    def _layout(self, job: Job) -> KKTLayout:
        return self.plan.kkt_layout if job.factors else self.plan.no_kkt_layout

    def _run_dense(self, plan: DensePlan, job: Job, team: int) -> None:
        shared, factors = len(self.tables.P) == len(self.tables.A) == 1, job.factors
        keeps = factors and shared and plan.workspace[True] <= LARGEST_KEPT
        loaded = plan.last_loaded.take(self.tables) if keeps else None
        layout = plan.kkt_layout if factors else plan.no_kkt_layout
        task = partial(self._work, job, layout, loaded.buffers if loaded else [])
        self.share_dense(task, team, plan.dense_work)
        if loaded and not self.counters[STOP]:  # or a factorization may have been cut short
            plan.last_loaded.keep(loaded)

    def team(self, groups: int, cost: float) -> int:
        """How many threads to share some groups among, given the cost of all."""
        return min(groups, self.threads) if cost >= _HAND_OFF else 1

    def share_dense(self, task: Callable[[], None], team: int, work: float) -> None:
        """Share a task that may call the BLAS, with so many multiply-adds in a factorization."""
        if work < BLAS_WORK and not self.plan.shape.cones.widest:
            return self._share(task, team)
        is_alone = self.batch == 1 and work > _SHARED_WORK
        with blas.limited_to(self.threads if is_alone else 1):
            return self._share(task, team)

    def _share(self, task: Callable[[], None], team: int) -> None:
        if team > 1:
            run_together(task, team, self.stop)
        else:
            task()

    def _work(self, job: Job, layout: KKTLayout, loaded: list[np.ndarray]) -> None:
        """One thread's part. It takes a workspace from `loaded` if it can, and leaves its own."""
        buffer = None
        if loaded:
            with contextlib.suppress(IndexError):  # another thread took the last
                buffer = loaded.pop()
        work, run = self._prepare(job, layout, buffer)
        run()
        if work.own_counters[IS_LOADED]:
            loaded.append(work.buffer)

    def _prepare(
        self, job: Job, layout: KKTLayout, loaded: np.ndarray | None
    ) -> tuple[ThreadWork, Callable[[], None]]:
        """One thread's arrays, and the machine code with all of its arguments."""
        plan, width, samples, buffer = self.plan, self.width, self.samples, loaded
        if missing := -len(samples) % width:
            samples = samples.take(np.arange(len(samples) + missing), mode="clip")
        if buffer is None:
            buffer = new_buffer(plan.workspace[layout is not plan.no_kkt_layout], width)
        work = ThreadWork(samples, self.counters, np.zeros(OWN_COUNTERS, np.intp), buffer)
        work.own_counters[IS_LOADED] = loaded is not None
        everything = work, (plan.structure, layout), self.tables, *job.arguments
        return work, partial(plan.machine_code(job.kernel, width, everything), *everything)
