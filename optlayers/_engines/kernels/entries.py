"""The kernels that Python calls. Each thread that runs one claims groups until none is left."""

from typing import NamedTuple

import numpy as np

from optlayers._conic.constants import GAP, INFO_COLUMNS, INVALID, METHOD, METHOD_CODES, STATUS
from optlayers._engines.kernels import gradient, interior_point, newton, optimality, pdhg
from optlayers._engines.kernels.graded import gradient as graded
from optlayers._engines.kernels.kkt import KKTLayout, System, new_system
from optlayers._engines.kernels.linalg.vectors import (
    nan_unless_finite,
    norm_inf,
    rescale_each,
    rotate,
)
from optlayers._engines.kernels.optimality import BestIterate
from optlayers._engines.kernels.problem import Problem, Structure, Tables, load, new_problem
from optlayers._engines.kernels.simd.compiler import entry, kernel
from optlayers._engines.kernels.simd.interrupts import Interrupts, claim, should_stop
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, any_lane, where
from optlayers._engines.kernels.simd.spans import (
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

_PDHG, _NEWTON, _INTERIOR_POINT = (METHOD_CODES[m] for m in ("pdhg", "newton", "interior_point"))

# A thread counts its workspace in use and its work done, and notes that it has loaded the matrices.
IS_LOADED, OWN_COUNTERS = 2, 3


class ThreadWork(NamedTuple):
    """One thread's part in a call. `samples` fills its last group by repeating a sample."""

    samples: Indices
    counters: Indices
    own_counters: Indices
    buffer: np.ndarray


class Progress(NamedTuple):
    """Where each sample of a batch stands, a row each, in the user's units."""

    x: np.ndarray
    y: np.ndarray
    info: np.ndarray
    weights: np.ndarray


class Stage(NamedTuple):
    """The methods to try, in this order, and the tolerance that they aim for."""

    tolerance: float
    pdhg_steps: int = 0
    newton_steps: int = 0
    interior_point: bool = False


class Adjoint(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    gx: np.ndarray
    gy: np.ndarray
    u: np.ndarray
    w: np.ndarray
    error: np.ndarray


@kernel
def set_up(work: ThreadWork, plan: tuple, tables: Tables) -> tuple[Problem, System, Arena]:
    counters = spans(work.own_counters)
    arena = Arena(as_lanes(work.buffer), counters)
    problem = new_problem(spans(plan[0]), tables, arena)
    interrupts = Interrupts(spans(work.counters), counters[1:])
    return problem, new_system(spans(plan[1]), problem, interrupts, arena), arena


@kernel
def claim_group(work: ThreadWork, interrupts: Interrupts, arena: Arena) -> Indices:
    """The samples of the next group that no thread has taken; none if it is time to stop."""
    width = width_of(arena.memory)
    first = min(claim(interrupts.shared, width), len(work.samples))
    stop = should_stop(interrupts, len(arena.memory))
    return spans(work.samples)[first : first if stop else first + width]


@kernel
def is_first_load(work: ThreadWork) -> bool:
    before, work.own_counters[IS_LOADED] = work.own_counters[IS_LOADED], 1
    return before == 0


@kernel
def gather_point(problem: Problem, z: Span, x: np.ndarray, y: np.ndarray, samples: Indices) -> None:
    gather(z[: x.shape[1]], x, samples)
    gather(z[x.shape[1] :], y, samples)
    rotate(z[x.shape[1] :], problem.rotation.rows)
    for i in range(len(z)):
        z[i] /= problem.scale[i]


@kernel
def scatter_point(
    problem: Problem, z: Span, x: np.ndarray, y: np.ndarray, samples: Indices, keep: Mask
) -> None:
    for i in range(len(z)):
        z[i] = where(keep, z[i] * problem.scale[i], 0.0)
    rotate(z[x.shape[1] :], problem.rotation.rows)
    scatter(z[: x.shape[1]], x, samples)
    scatter(z[x.shape[1] :], y, samples)


@kernel
def _credit(info: Span, method: int, before: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
    """Name a method in the lanes where it changed the status or the gap, and so the answer."""
    unchanged = (info[STATUS] == before[0]) & (info[GAP] == before[1])
    info[METHOD] = where(unchanged, info[METHOD], method)
    return info[STATUS], info[GAP]


@entry
def solve(
    work: ThreadWork,
    plan: tuple[Structure, KKTLayout],
    tables: Tables,
    progress: Progress,
    stage: Stage,
    max_iterations: int,
    distance: float,
) -> None:
    """Take the samples through one stage."""
    problem, system, arena = set_up(work, plan, tables)
    z, info, weight = take(arena, len(problem.scale)), take(arena, INFO_COLUMNS), take(arena, 1)
    best = BestIterate(
        z,
        info,
        stage.tolerance,
        distance,
        float(max_iterations),
        system.interrupts,
        tables.rounding,
    )
    for _ in range(len(work.samples)):
        samples = claim_group(work, system.interrupts, arena)
        if not len(samples):
            return
        valid = load(problem, tables, samples, is_first_load(work), arena)
        gather_point(problem, z, progress.x, progress.y, samples)
        gather(info, progress.info, samples)
        gather(weight, progress.weights, samples)
        info[STATUS] = where(valid, info[STATUS], INVALID)
        before = info[STATUS], info[GAP]
        if stage.pdhg_steps and any_lane(valid):
            weight[0] = pdhg.run(problem, best, stage.pdhg_steps, weight[0], arena)
            before = _credit(info, _PDHG, before)
        running = optimality.may_continue(best)
        if stage.newton_steps and any_lane(running):
            newton.run(problem, best, system, z, stage.newton_steps, running, arena)
            before = _credit(info, _NEWTON, before)
        if stage.interior_point and any_lane(optimality.may_continue(best)):
            interior_point.run(problem, best, system, arena)
            _credit(info, _INTERIOR_POINT, before)
        keep = valid & (nan_unless_finite(z) == 0.0)
        scatter_point(problem, z, progress.x, progress.y, samples, keep)
        scatter(info, progress.info, samples)
        scatter(weight, progress.weights, samples)


@kernel
def gather_adjoint(problem: Problem, adjoint: Adjoint, samples: Indices, z: Span, g: Span) -> None:
    """Write the solution and the cotangent, in scaled units."""
    n = len(problem.q)
    gather_point(problem, z, adjoint.x, adjoint.y, samples)
    gather(g[:n], adjoint.gx, samples)
    gather(g[n:], adjoint.gy, samples)
    rotate(g[n:], problem.rotation.rows)
    rescale_each(g, problem.scale)


@kernel
def scatter_adjoint(
    problem: Problem,
    adjoint: Adjoint,
    samples: Indices,
    valid: Mask,
    g: Span,
    uw: Span,
    error: Span,
) -> None:
    nan_flag, wanted = nan_unless_finite(g), norm_inf(g) > 0.0
    # A cotangent that is not finite must show in the gradient, as loss scaling relies on it.
    for i in range(len(uw)):
        uw[i] += nan_flag
    error[0] = where(valid & wanted & (nan_flag == 0.0), error[0], 0.0)
    keep = valid & (wanted | ~(nan_flag == 0.0))
    scatter_point(problem, uw, adjoint.u, adjoint.w, samples, keep)
    scatter(error, adjoint.error, samples)


@entry
def differentiate(
    work: ThreadWork,
    plan: tuple[Structure, KKTLayout],
    tables: Tables,
    adjoint: Adjoint,
    steps: int,
) -> None:
    """Solve the gradient's system: by that many steps of MINRES, or by factoring if none.

    With negative `steps`, only test the (u, w) that is given.
    """
    problem, system, arena = set_up(work, plan, tables)
    size = len(problem.scale)
    z, g, out, error = take(arena, size), take(arena, size), take(arena, size), take(arena, 1)
    for _ in range(len(work.samples)):
        samples = claim_group(work, system.interrupts, arena)
        if not len(samples):
            return
        valid = load(problem, tables, samples, is_first_load(work), arena)
        gather_adjoint(problem, adjoint, samples, z, g)
        if steps < 0:
            gather_point(problem, out, adjoint.u, adjoint.w, samples)
            error[0] = gradient.verify(problem, z, g, out, arena)
        elif steps:
            error[0] = gradient.by_minres(problem, z, g, out, steps, system.interrupts, arena)
        else:
            error[0] = graded.by_factoring(problem, system, z, g, out, arena)
        scatter_adjoint(problem, adjoint, samples, valid, g, out, error)
