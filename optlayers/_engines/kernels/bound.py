"""A small batch's first stage, with all of its arguments put together beforehand.

Choosing a plan and a stage and making their arrays takes several times as long as a tiny problem
takes to solve. Here that is done once, for arrays that the caller fills anew for each call.
"""

import numpy as np

from optlayers._conic.constants import KKT_AIM, STATUS
from optlayers._engines.base import BoundKKT, BoundSolve
from optlayers._engines.kernels.call import Call
from optlayers._engines.kernels.entries import Adjoint, Progress
from optlayers._engines.kernels.problem import Tables
from optlayers._engines.kernels.stages import Solver


def solve(
    solver: Solver, tables: Tables, progress: Progress, warm: bool, threads: int
) -> BoundSolve | None:
    batch = len(progress.x)
    plan = solver.plans.choose(batch)
    call = Call(plan, tables, batch, threads)
    first = call.bind(next(solver.schedule(call, progress, warm)), restored=progress[2:])
    if first is None:
        return None
    status = progress.info[:, STATUS].data  # Python reads so few numbers faster than NumPy does

    def run() -> np.ndarray | None:
        first()
        if not any(status):
            return None
        call = Call(plan, tables, batch, threads)
        jobs = solver.schedule(call, progress, warm)
        next(jobs)  # which has just been done
        call.run_all(jobs)
        return progress.info if any(status) else None

    return run


def differentiate(
    solver: Solver, tables: Tables, adjoint: Adjoint, threads: int
) -> BoundKKT | None:
    batch = len(adjoint.x)
    call = Call(solver.plans.choose(batch), tables, batch, threads)
    if (first := call.bind(next(solver.gradient_schedule(call, adjoint)))) is None:
        return None
    errors, is_small = adjoint.error[:, 0].data, KKT_AIM.__ge__

    def run() -> bool:
        first()
        return all(map(is_small, errors))

    return run
