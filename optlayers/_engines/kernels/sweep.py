"""Runs the reverse sweep at a solution over a batch, until each sample's gradient has converged."""

import logging

import numpy as np

from optlayers._conic.constants import CHECK_EVERY
from optlayers._engines.kernels import entries
from optlayers._engines.kernels.call import Call, Job
from optlayers._engines.kernels.entries import Adjoint, ThreadWork
from optlayers._engines.kernels.problem import Tables, load
from optlayers._engines.kernels.simd.compiler import entry
from optlayers._engines.kernels.simd.elementary import HUGE
from optlayers._engines.kernels.simd.spans import gather, scatter, take
from optlayers._engines.kernels.unrolled import at_solution
from optlayers._engines.kernels.unrolled.at_solution import CONVERGED, ERROR, MOTION, STATE_COLUMNS

_FIRST_RUN = 20 * CHECK_EVERY  # steps; each later run adds half of all before it
# An ill-conditioned sample could take any number of steps, and a direct solve gives the same limit.
_MOST_STEPS = 10_000
_PATIENCE = 1000  # steps, after which a sample must be on course to converge within those


def run(call: Call, adjoint: Adjoint, max_steps: int) -> None:
    """Write (u, w) and its error. `call.samples` is left with those that have not converged.

    Each run regroups the samples, so that a slow one holds up no others.
    """
    state, done, given_up = np.zeros((len(adjoint.u), STATE_COLUMNS)), 0, []
    adjoint.u.fill(0)
    adjoint.w.fill(0)
    max_steps = min(max_steps, _MOST_STEPS)
    while len(samples := call.samples) and done < max_steps:
        end = min(max(_FIRST_RUN, done + done // 2 // CHECK_EVERY * CHECK_EVERY), max_steps)
        before, cost = state[samples, MOTION], (end - done) * call.plan.costs.step
        call.run(Job(_sweep, (adjoint, state, done, end), cost, factors=0))
        left, motion = ~(adjoint.error[samples, 0] <= CONVERGED), state[samples, MOTION]
        # The sweep has no limit where the loss depends on a solution that is not unique.
        hopeful = motion < HUGE
        if done >= _PATIENCE:
            with np.errstate(all="ignore"):
                expected = motion * (motion / before) ** ((max_steps - end) / (end - done))
            hopeful &= expected <= CONVERGED
        given_up.append(samples[left & ~hopeful])
        call.samples, done = samples[left & hopeful], end
    call.samples = np.concatenate([call.samples, *given_up])
    if len(call.samples):
        logging.getLogger("optlayers").info(
            "The unrolled gradient of %d of %d samples has not converged, and is solved for.",
            len(call.samples),
            len(state),
        )


@entry
def _sweep(
    work: ThreadWork,
    plan: tuple,
    tables: Tables,
    adjoint: Adjoint,
    states: np.ndarray,
    first: int,
    last: int,
) -> None:
    problem, system, arena = entries.set_up(work, plan, tables)
    size, state = len(problem.scale), take(arena, STATE_COLUMNS)
    z, g, uw = take(arena, size), take(arena, size), take(arena, size)
    for _ in range(len(work.samples)):
        samples = entries.claim_group(work, system.interrupts, arena)
        if not len(samples):
            return
        valid = load(problem, tables, samples, entries.is_first_load(work), arena)
        entries.gather_adjoint(problem, adjoint, samples, z, g)
        entries.gather_point(problem, uw, adjoint.u, adjoint.w, samples)
        gather(state, states, samples)
        at_solution.run(problem, (z, g, uw), state, (first, last), system.interrupts, arena)
        scatter(state, states, samples)
        entries.scatter_adjoint(problem, adjoint, samples, valid, g, uw, state[ERROR:])
