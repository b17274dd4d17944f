"""The dense steps of a factorization and of a solve. Only a dense plan compiles them."""

from typing import NamedTuple

import numpy as np

from optlayers._engines.kernels.cones.product import Blocks, Layout
from optlayers._engines.kernels.linalg.block import change_flag
from optlayers._engines.kernels.linalg.symbolic import Elimination
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.schur import core, eigenbasis
from optlayers._engines.kernels.schur.core import Core, CoreLayout, Lifted
from optlayers._engines.kernels.schur.eigenbasis import Eigenbases
from optlayers._engines.kernels.simd.compiler import kernel_if, present
from optlayers._engines.kernels.simd.interrupts import Interrupts
from optlayers._engines.kernels.simd.lanes import Lanes, first_lane
from optlayers._engines.kernels.simd.spans import Arena, Indices, Numbers, Span

dense_kernel = kernel_if(present)


class SchurLayout(NamedTuple):
    core: CoreLayout
    bases: Eigenbases


_NONE = np.empty(0, np.int64)
EMPTY = SchurLayout(  # for a call that factors nothing
    CoreLayout._make([*[_NONE] * 6, 0, Lifted._make([_NONE] * 4), False]),
    Eigenbases._make([_NONE] * 8),
)


class Schur(NamedTuple):
    core: Core
    bases: Eigenbases
    cones: Layout
    A: Span
    changed: Span  # as in `Block`


@dense_kernel
def new_schur(layout: SchurLayout, problem: Problem, L: Span, arena: Arena) -> Schur:
    dense, changed = core.new_core(layout.core, L, arena), change_flag(problem.A.block)
    return Schur(dense, layout.bases, problem.cones, problem.A.values, changed)


@dense_kernel
def assemble(
    schur: Schur,
    problem: Problem,
    matrix: tuple[Span, Indices, Numbers, Blocks],
    cost_scale: Lanes,
    shift: float,
) -> None:
    """Complete a matrix whose sparse entries are in L, at their slots, with its floors and H."""
    (L, slots, floors, H), dense, bases, A = matrix, schur.core, schur.bases, schur.A
    P, layout = problem.P.values, dense.layout
    of_A, diagonal = slots[len(problem.P.rows.entries) :], slots[len(slots) - len(floors) :]
    for k in range(len(layout.nodes)):
        dense.floors[k] = floors[layout.nodes[k]]
    # A lifted pair is a regular 2 by 2 pivot, so it does without δ.
    for i in range(len(layout.lifted.variables)):
        L[diagonal[layout.lifted.variables[i]]] = cost_scale * P[layout.lifted.P_entries[i]]
        L[diagonal[layout.lifted.rows[i]]] = 0.0
    for row in range(len(bases.owned)):
        if bases.owned[row] >= 0:
            entry, a = bases.P_entries[row], A[bases.A_entries[row]]
            L[of_A[bases.A_entries[row]]] = 1.0
            if entry >= 0:
                L[diagonal[bases.owned[row]]] = cost_scale * P[entry] / (a * a) + shift
    if schur.changed[0] > 0.0 or not layout.is_plain:
        core.read_panel(problem.A.block, dense)
    eigenbasis.write_panel(problem.cones, bases, problem, H, dense)


@dense_kernel
def factor(
    schur: Schur,
    problem: Problem,
    head: tuple[Elimination, Span, Span],
    cost_scale: Lanes,
    shift: float,
    interrupts: Interrupts,
) -> None:
    dense, scale = schur.core, first_lane(cost_scale)
    core.complete_panel(dense, head[0], head[1], head[2])
    if schur.changed[0] > 0.0:
        schur.changed[0] = 0.0
        core.write_gram(dense, problem, interrupts)
    is_kept = core.weigh(dense, problem, head[2], scale, shift)
    core.factor(dense, problem, head, scale, is_kept, interrupts)


@dense_kernel
def turn(schur: Schur, H: Blocks, v: Span, inward: bool) -> None:
    eigenbasis.turn(schur.cones, schur.bases, schur.A, H, v, inward)


@dense_kernel
def solve(schur: Schur, inverses: Span, v: Span) -> None:
    core.solve(schur.core, inverses, v)


@dense_kernel
def multiply_cones(schur: Schur, H: Blocks, v: Span, out: Span) -> None:
    """out = Hv, in the rows of the semidefinite cones."""
    eigenbasis.multiply(schur.cones, H, v, out)
