"""The kernels that Python calls. Each thread that runs one claims groups until none is left."""

from typing import NamedTuple

import numpy as np

from optlayers.constants import INVALID, STATUS
from optlayers.kernels import gradient, interior, newton, optimality, pdhg
from optlayers.kernels.compiler import entry, kernel
from optlayers.kernels.control import Control, claim, should_stop
from optlayers.kernels.kkt import Assembly, System, new_system
from optlayers.kernels.lanes import Mask, any_lane, where
from optlayers.kernels.memory import (
    Arena,
    Indices,
    Span,
    as_lanes,
    gather,
    scatter,
    spans,
    take,
    width_of,
)
from optlayers.kernels.optimality import Answer
from optlayers.kernels.problem import (
    Problem,
    Structure,
    Tables,
    load,
    new_problem,
)
from optlayers.kernels.vectors import largest, nan_unless_finite, rescale_each


class Share(NamedTuple):
    """One thread's part in a call. `samples` fills its last group by repeating a sample."""

    samples: Indices
    counters: Indices
    own_counters: Indices
    buffer: np.ndarray


class Progress(NamedTuple):
    """Where each sample of a batch stands, a row each, in the user's units."""

    x: np.ndarray
    y: np.ndarray
    evidence: np.ndarray
    weights: np.ndarray


class Stage(NamedTuple):
    """What to try, in this order."""

    pdhg_steps: int
    newton_steps: int
    interior: bool
    tolerance: float


class Adjoint(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    gx: np.ndarray
    gy: np.ndarray
    u: np.ndarray
    w: np.ndarray
    error: np.ndarray


@kernel
def _set_up(share: Share, plan: tuple, tables: Tables) -> tuple[Problem, System, Arena]:
    counters = spans(share.own_counters)
    arena = Arena(as_lanes(share.buffer), counters)
    problem = new_problem(spans(plan[0]), len(tables.A) == 1 and len(tables.P) == 1, arena)
    control = Control(spans(share.counters), counters[1:])
    return problem, new_system(spans(plan[1]), problem, control, arena), arena


@kernel
def _claim_group(share: Share, control: Control, arena: Arena) -> Indices:
    """The samples of the next group that no thread has taken; none if it is time to stop."""
    width = width_of(arena.memory)
    first = min(claim(control.shared, width), len(share.samples))
    stop = should_stop(control, len(arena.memory))
    return spans(share.samples)[first : first if stop else first + width]


@kernel
def _gather_point(z: Span, x: np.ndarray, y: np.ndarray, samples: Indices, scale: Span) -> None:
    gather(z[: x.shape[1]], x, samples)
    gather(z[x.shape[1] :], y, samples)
    for i in range(len(z)):
        z[i] /= scale[i]


@kernel
def _scatter_point(
    z: Span, x: np.ndarray, y: np.ndarray, samples: Indices, scale: Span, keep: Mask
) -> None:
    for i in range(len(z)):
        z[i] = where(keep, z[i] * scale[i], 0.0)
    scatter(z[: x.shape[1]], x, samples)
    scatter(z[x.shape[1] :], y, samples)


@entry
def solve(
    share: Share,
    plan: tuple[Structure, Assembly],
    tables: Tables,
    progress: Progress,
    stage: Stage,
    max_iterations: int,
) -> None:
    """Take the samples through one stage."""
    problem, system, arena = _set_up(share, plan, tables)
    z, evidence, weight = take(arena, len(problem.scale)), take(arena, 5), take(arena, 1)
    answer = Answer(z, evidence, stage.tolerance, float(max_iterations), system.control)
    for group in range(len(share.samples)):
        samples = _claim_group(share, system.control, arena)
        if not len(samples):
            return
        valid = load(problem, tables, samples, group == 0, arena)
        _gather_point(z, progress.x, progress.y, samples, problem.scale)
        gather(evidence, progress.evidence, samples)
        gather(weight, progress.weights, samples)
        evidence[STATUS] = where(valid, evidence[STATUS], INVALID)
        if stage.pdhg_steps and any_lane(valid):
            weight[0] = pdhg.run(problem, answer, stage.pdhg_steps, weight[0], arena)
        running = optimality.may_continue(answer)
        if stage.newton_steps and any_lane(running):
            newton.run(problem, answer, system, z, stage.newton_steps, running, arena)
        if stage.interior and any_lane(optimality.may_continue(answer)):
            interior.run(problem, answer, system, arena)
        keep = valid & (nan_unless_finite(z) == 0.0)
        _scatter_point(z, progress.x, progress.y, samples, problem.scale, keep)
        scatter(evidence, progress.evidence, samples)
        scatter(weight, progress.weights, samples)


@entry
def differentiate(
    share: Share, plan: tuple[Structure, Assembly], tables: Tables, adjoint: Adjoint, steps: int
) -> None:
    """Solve the gradient's system: by that many steps of MINRES, or by factoring if none."""
    problem, system, arena = _set_up(share, plan, tables)
    n, size = len(problem.q), len(problem.scale)
    z, g, out, error = take(arena, size), take(arena, size), take(arena, size), take(arena, 1)
    for group in range(len(share.samples)):
        samples = _claim_group(share, system.control, arena)
        if not len(samples):
            return
        valid = load(problem, tables, samples, group == 0, arena)
        _gather_point(z, adjoint.x, adjoint.y, samples, problem.scale)
        gather(g[:n], adjoint.gx, samples)
        gather(g[n:], adjoint.gy, samples)
        flaw, wanted = nan_unless_finite(g), largest(g) > 0.0
        rescale_each(g, problem.scale)
        if steps:
            error[0] = gradient.by_minres(problem, z, g, out, steps, system.control, arena)
        else:
            error[0] = gradient.by_factoring(problem, system, z, g, out, arena)
        # A cotangent that is not finite must show in the gradient, as loss scaling relies on it.
        for i in range(size):
            out[i] += flaw
        error[0] = where(valid & wanted & (flaw == 0.0), error[0], 0.0)
        _scatter_point(
            out, adjoint.u, adjoint.w, samples, problem.scale, valid & (wanted | ~(flaw == 0.0))
        )
        scatter(error, adjoint.error, samples)
