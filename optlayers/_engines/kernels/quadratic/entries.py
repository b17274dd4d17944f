"""The kernels that Python calls for a strictly convex QP, and for its gradient.

They leave out PDHG, the interior-point method and the sparse factorization. A sample that they do
not decide is left as it was, for the general kernels.
"""

from typing import NamedTuple

import numpy as np

from optlayers._conic.constants import (
    INFO_COLUMNS,
    ITERATIONS,
    METHOD,
    METHOD_CODES,
    OPTIMAL,
    STATUS,
    UNCONVERGED,
)
from optlayers._engines.kernels import gradient, newton, optimality
from optlayers._engines.kernels.entries import (
    Adjoint,
    Progress,
    ThreadWork,
    claim_group,
    gather_adjoint,
    gather_point,
    is_first_load,
    scatter_adjoint,
    scatter_point,
)
from optlayers._engines.kernels.linalg.lines import take_lines
from optlayers._engines.kernels.linalg.vectors import nan_unless_finite
from optlayers._engines.kernels.optimality import BestIterate
from optlayers._engines.kernels.problem import (
    Problem,
    Structure,
    Tables,
    load_matrices,
    load_vectors,
    new_problem,
)
from optlayers._engines.kernels.quadratic import active_set
from optlayers._engines.kernels.schur import range_space
from optlayers._engines.kernels.schur.range_space import RangeSpace, Reduction
from optlayers._engines.kernels.simd.compiler import entry, kernel
from optlayers._engines.kernels.simd.elementary import HUGE
from optlayers._engines.kernels.simd.interrupts import Interrupts, should_stop
from optlayers._engines.kernels.simd.lanes import WIDTH, Mask, any_lane, like, where
from optlayers._engines.kernels.simd.spans import (
    Arena,
    Indices,
    as_lanes,
    as_vectors,
    gather,
    integers,
    scatter,
    spans,
    take,
)

_NEWTON_STEPS, _WARM_STEPS = 4, 2
_ACTIVE_SET, _NEWTON = METHOD_CODES["active_set"], METHOD_CODES["newton"]
EMPTY, _READY, _SINGULAR = range(3)  # what a shelf holds; this is its first integer


class Shelves(NamedTuple):
    """Room for scaled and factored matrices: a row for each sample, or one for all in turn."""

    memory: np.ndarray
    remembers: bool  # whether a row also holds the matrices as they were given, to know them again


@kernel
def _remember(table: np.ndarray, samples: Indices, shelf: Arena) -> bool:
    """Copy a sample's row of a table to the shelf, and say whether it was there already."""
    given = as_lanes(table[samples[0] % len(table)])
    kept = take_lines(shelf, len(given))
    old, new, same = as_vectors(kept), as_vectors(given), 0
    while same < len(old) and not any_lane(~(old[same] == new[same])):
        same += 1
    for k in range(same, len(old)):
        old[k] = new[k]
    known = same == len(old)
    for i in range(len(old) * WIDTH, len(kept)):
        known, kept[i] = known and bool(kept[i] == given[i]), given[i]
    return known


@kernel
def _load(
    work: ThreadWork, plan: tuple, tables: Tables, shelves: Shelves, samples: Indices, arena: Arena
) -> tuple[Problem, RangeSpace, Mask]:
    """A sample, and whether the method suits it. Its shelf may spare the work on the matrices."""
    structure, P, A = spans(plan[0]), tables.P, tables.A
    shelf = Arena(
        as_lanes(shelves.memory[samples[0] % len(shelves.memory)]), integers(take(arena, 1))
    )
    shelf.used[0] = WIDTH + -len(structure.A.entries) % WIDTH  # A's block follows those entries
    state, problem = integers(shelf.memory), new_problem(structure, tables, shelf)
    space = range_space.new_range_space(spans(plan[1]), _interrupts(work), shelf, arena)
    if is_first_load(work) or len(P) > 1 or len(A) > 1:
        before, state[0] = state[0], EMPTY  # in case the work is interrupted
        if shelves.remembers and _remember(P, samples, shelf) & _remember(A, samples, shelf):
            state[0] = before
    if state[0] == EMPTY:
        load_matrices(problem, tables, samples, arena)
        held = range_space.prepare(space, problem, arena)
        state[0] = _READY if held else EMPTY if should_stop(space.interrupts, 0) else _SINGULAR
    is_ready = like(problem.q, state[0]) == _READY
    return problem, space, is_ready & load_vectors(problem, tables, samples, arena)


@kernel
def _interrupts(work: ThreadWork) -> Interrupts:
    return Interrupts(spans(work.counters), spans(work.own_counters)[1:])


@kernel
def _solve_one(
    problem: Problem, space: RangeSpace, best: BestIterate, warm: bool, arena: Arena
) -> None:
    info, z = best.info, take(arena, len(best.z))
    if warm:
        info[METHOD] = _NEWTON
        newton.run(problem, best, space, best.z, _WARM_STEPS, optimality.may_continue(best), arena)
        info[STATUS] = where(info[STATUS] == OPTIMAL, OPTIMAL, UNCONVERGED)
    running = optimality.may_continue(best)
    if any_lane(running):
        active_set.run(problem, space, z, arena)
        info[METHOD], info[ITERATIONS] = _ACTIVE_SET, info[ITERATIONS] + 1.0
        newton.run(problem, best, space, z, _NEWTON_STEPS, running, arena)


@entry
def solve(
    work: ThreadWork,
    plan: tuple[Structure, Reduction],
    tables: Tables,
    shelves: Shelves,
    progress: Progress,
    limits: tuple[float, float, float],
    warm: bool,
) -> None:
    """Solve, within the limits of a `BestIterate`. A run of pivots counts as one iteration."""
    arena = Arena(as_lanes(work.buffer), spans(work.own_counters))
    for _ in range(len(work.samples)):
        samples, arena.used[0] = claim_group(work, _interrupts(work), arena), 0
        if not len(samples):
            return
        problem, space, suits = _load(work, plan, tables, shelves, samples, arena)
        if not suits:
            continue
        z, info = take(arena, len(problem.scale)), take(arena, INFO_COLUMNS)
        gather_point(problem, z, progress.x, progress.y, samples)
        gather(info, progress.info, samples)
        best = BestIterate(
            z, info, limits[0], limits[1], limits[2], space.interrupts, tables.rounding
        )
        _solve_one(problem, space, best, warm, arena)
        if info[STATUS] == OPTIMAL:
            scatter_point(problem, z, progress.x, progress.y, samples, nan_unless_finite(z) == 0.0)
            scatter(info, progress.info, samples)


@entry
def differentiate(
    work: ThreadWork,
    plan: tuple[Structure, Reduction],
    tables: Tables,
    shelves: Shelves,
    adjoint: Adjoint,
) -> None:
    """Solve the gradient's system, where the active rows are independent."""
    arena = Arena(as_lanes(work.buffer), spans(work.own_counters))
    for _ in range(len(work.samples)):
        samples, arena.used[0] = claim_group(work, _interrupts(work), arena), 0
        if not len(samples):
            return
        problem, space, suits = _load(work, plan, tables, shelves, samples, arena)
        adjoint.error[samples[0], 0], size = HUGE, len(problem.scale)
        if not suits:
            continue
        z, g, out, error = take(arena, size), take(arena, size), take(arena, size), take(arena, 1)
        gather_adjoint(problem, adjoint, samples, z, g)
        error[0] = gradient.by_factoring(problem, space, z, g, out, arena)
        scatter_adjoint(problem, adjoint, samples, suits, g, out, error)
