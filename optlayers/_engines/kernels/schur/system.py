"""The dense steps of a factorization and of a solve. Only a dense plan compiles them."""

from typing import NamedTuple

import numpy as np

from optlayers._engines.kernels.cones.product import Blocks, Layout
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
    CoreLayout._make([*[_NONE] * 5, 0, Lifted._make([_NONE] * 4)]), Eigenbases._make([_NONE] * 8)
)


class Schur(NamedTuple):
    core: Core
    bases: Eigenbases
    cones: Layout
    A: Span


@dense_kernel
def new_schur(layout: SchurLayout, problem: Problem, L: Span, arena: Arena) -> Schur:
    dense = core.new_core(layout.core, L, arena)
    return Schur(dense, layout.bases, problem.cones, problem.A.values)


@dense_kernel
def assemble(
    schur: Schur,
    problem: Problem,
    matrix: tuple[Span, Indices, Numbers, Blocks],
    cost_scale: Lanes,
    shift: float,
) -> None:
    """Complete a matrix whose sparse entries are in L, at their slots, with its floors and H."""
    (L, slots, floors, H), (dense, bases, _, A) = matrix, schur
    P, layout, n = problem.P.values, dense.layout, len(problem.q)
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
    core.read_blocks(problem.A.block, problem.P.block, dense, first_lane(cost_scale), n)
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
    core.factor(schur.core, problem, head, first_lane(cost_scale), shift, interrupts)


@dense_kernel
def turn(schur: Schur, H: Blocks, v: Span, inward: bool) -> None:
    eigenbasis.turn(schur.cones, schur.bases, schur.A, H, v, inward)


@dense_kernel
def solve(schur: Schur, pattern: Elimination, inverses: Span, v: Span) -> None:
    core.solve(schur.core, pattern, inverses, v)


@dense_kernel
def multiply_cones(schur: Schur, H: Blocks, v: Span, out: Span) -> None:
    """out = Hv, in the rows of the semidefinite cones."""
    eigenbasis.multiply(schur.cones, H, v, out)
