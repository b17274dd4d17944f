"""Runs the reverse sweep at a solution over a batch."""

import logging

import numpy as np

from optlayers._conic.constants import KKT_AIM
from optlayers._engines.kernels import entries
from optlayers._engines.kernels.call import Call, Job
from optlayers._engines.kernels.entries import Adjoint, ThreadWork
from optlayers._engines.kernels.problem import Tables, load
from optlayers._engines.kernels.simd.compiler import entry
from optlayers._engines.kernels.simd.spans import take
from optlayers._engines.kernels.unrolled import at_solution

# A sample that needs more is singular or nearly so, and a direct solve gives the same limit.
_MOST_STEPS, _STEPS_PER_UNKNOWN = 10_000, 24


def run(call: Call, adjoint: Adjoint, max_steps: int) -> None:
    """Write (u, w) and its error. `call.samples` is left with those that have not converged."""
    unknowns = call.plan.n + call.plan.m
    steps = min(max_steps, _MOST_STEPS, _STEPS_PER_UNKNOWN * unknowns)
    call.run(Job(_sweep, (adjoint, steps), unknowns * call.plan.costs.step, factors=0))
    call.samples = np.flatnonzero(~(adjoint.error <= KKT_AIM))
    if len(call.samples):
        logging.getLogger("optlayers").info(
            "The unrolled gradient of %d of %d samples has not converged, and is solved for.",
            len(call.samples),
            len(adjoint.error),
        )


@entry
def _sweep(work: ThreadWork, plan: tuple, tables: Tables, adjoint: Adjoint, steps: int) -> None:
    problem, system, arena = entries.set_up(work, plan, tables)
    size = len(problem.scale)
    z, g, uw, error = take(arena, size), take(arena, size), take(arena, size), take(arena, 1)
    for _ in range(len(work.samples)):
        samples = entries.claim_group(work, system.interrupts, arena)
        if not len(samples):
            return
        valid = load(problem, tables, samples, entries.is_first_load(work), arena)
        entries.gather_adjoint(problem, adjoint, samples, z, g)
        error[0] = at_solution.run(problem, z, g, uw, steps, system.interrupts, arena)
        entries.scatter_adjoint(problem, adjoint, samples, valid, g, uw, error)
