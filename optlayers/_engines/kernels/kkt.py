"""The matrix [[P/ω + δI, A'], [A, -H - δI]] that both finishes and the gradient factor.

Only H differs between them. A large second-order cone's block of H is a multiple of the identity
plus two terms of rank one; each term gets an extra node, so that the block stays sparse.
"""

from typing import NamedTuple

import numpy as np

from optlayers._engines.kernels.cones.product import Blocks, Layout
from optlayers._engines.kernels.cones.semidefinite import SQUARES
from optlayers._engines.kernels.linalg import ldl
from optlayers._engines.kernels.linalg.sparse import sparse_values
from optlayers._engines.kernels.linalg.symbolic import Elimination
from optlayers._engines.kernels.linalg.vectors import clear
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.schur import system as schur
from optlayers._engines.kernels.schur.system import Schur, SchurLayout
from optlayers._engines.kernels.simd.compiler import kernel
from optlayers._engines.kernels.simd.interrupts import Interrupts, should_stop
from optlayers._engines.kernels.simd.lanes import Lanes
from optlayers._engines.kernels.simd.spans import (
    Arena,
    Indices,
    Numbers,
    Span,
    integers,
    numbers,
    take,
)


class KKTLayout(NamedTuple):
    """`slots` says where in L each entry goes: P's, A's, H's coupling, then the diagonal."""

    elimination: Elimination
    slots: Indices
    coupled_rows: Indices
    coupled_columns: Indices
    length: int  # of L
    head: int  # the nodes that are factored sparsely: all, unless there is a dense part
    dense: SchurLayout | None = None
    orthogonal: bool = False  # as in `Blocks`


class System(NamedTuple):
    kkt_layout: KKTLayout
    H: Blocks
    L: Span
    inverses: Span
    floors: Numbers
    work: Span
    interrupts: Interrupts
    dense: Schur | None


def coupling_pattern(cones: Layout) -> tuple[np.ndarray, np.ndarray, int]:
    """The rows and columns of H's entries off the diagonal, and its size with the extra nodes."""
    sizes, counts = np.diff(cones.rows), np.diff(cones.couplings)
    sizes = np.where(counts > 0, sizes, 0)
    expanded = counts < sizes * (sizes - 1) // 2
    extras = cones.rows[-1] + 2 * (np.cumsum(expanded) - 1)
    rows, columns = np.empty((2, cones.couplings[-1]), np.int32)
    for size, expand in set(zip(sizes.tolist(), expanded.tolist(), strict=True)):
        alike = np.flatnonzero((sizes == size) & (expanded == expand))[:, None]
        if expand:
            right, left = np.divmod(np.arange(2 * size), size)
        else:
            left, right = np.triu_indices(size, 1)
        at = cones.couplings[alike] + np.arange(len(left))
        rows[at] = cones.rows[alike] + left
        columns[at] = (extras if expand else cones.rows)[alike] + right
    return rows, columns, int(cones.rows[-1] + 2 * expanded.sum())


@kernel
def new_system(
    kkt_layout: KKTLayout, problem: Problem, interrupts: Interrupts, arena: Arena
) -> System:
    n, m = len(problem.q), len(problem.b)
    size = max(len(kkt_layout.elimination.starts) - 1, 0)  # zero if nothing is to be factored
    cones, turned = problem.cones, size > 0 and kkt_layout.dense is not None
    squares = cones.squares[len(cones.kinds)] if turned else 0
    H = Blocks(
        take(arena, max(size - n, 0)),
        take(arena, len(kkt_layout.coupled_rows)),
        take(arena, squares),
        take(arena, squares),
        take(arena, SQUARES * cones.widest * cones.widest if turned else 0),
        kkt_layout.orthogonal,
    )
    for i in range(m, size - n):
        H.diagonal[i] = -1.0 if (i - m) % 2 else 1.0
    L, floors = take(arena, kkt_layout.length), numbers(take(arena, size))
    dense = schur.new_schur(kkt_layout.dense, problem, L, arena)
    return System(kkt_layout, H, L, take(arena, size), floors, take(arena, size), interrupts, dense)


@kernel
def factor(problem: Problem, system: System, cost_scale: Lanes, shift: float) -> bool:
    """Factor with 1/ω = cost_scale, δ = shift, and the H in the system. False if told to stop."""
    (kkt_layout, H, L, inverses, floors, work, interrupts, dense), n = system, len(problem.q)
    P, A, slots = sparse_values(problem.P), sparse_values(problem.A), kkt_layout.slots
    clear(L)
    for k in range(len(P)):
        L[slots[k]] = cost_scale * P[k]
    slots = slots[len(P) :]
    for k in range(len(A)):
        L[slots[k]] = A[k]
    slots = slots[len(A) :]
    for k in range(len(H.coupling)):
        L[slots[k]] = -H.coupling[k]
    slots = slots[len(H.coupling) :]
    for j in range(n):
        L[slots[j]] += shift
        floors[j] = shift
    m = len(problem.b)
    for i in range(len(H.diagonal)):
        L[slots[n + i]] = -H.diagonal[i] - (shift if i < m else 0.0)
        floors[n + i] = -shift if i < m else 1e-16 if (i - m) % 2 else -1e-16
    pattern, pivots = kkt_layout.elimination, inverses[: kkt_layout.head]
    schur.assemble(dense, problem, (L, kkt_layout.slots, floors, H), cost_scale, shift)
    ldl.factor(pattern, L, pivots, floors, integers(work), interrupts)
    schur.factor(dense, problem, (pattern, L, pivots), cost_scale, shift, interrupts)
    return not should_stop(interrupts, 30 * len(L))


@kernel
def solve(system: System, v: Span) -> None:
    """v, which covers the extra nodes too, becomes K⁻¹v."""
    pattern, pivots = system.kkt_layout.elimination, system.inverses[: system.kkt_layout.head]
    schur.turn(system.dense, system.H, v, True)
    ldl.forward(pattern, system.L, pivots, v)
    schur.solve(system.dense, pivots, v)
    ldl.backward(pattern, system.L, pivots, v)
    schur.turn(system.dense, system.H, v, False)


@kernel
def multiply_blocks(system: System, v: Span, out: Span) -> None:
    """out = Hv, both with the extra nodes."""
    H, rows, columns = system.H, system.kkt_layout.coupled_rows, system.kkt_layout.coupled_columns
    for i in range(len(H.diagonal)):
        out[i] = H.diagonal[i] * v[i]
    for k in range(len(H.coupling)):
        out[rows[k]] += H.coupling[k] * v[columns[k]]
        out[columns[k]] += H.coupling[k] * v[rows[k]]
    schur.multiply_cones(system.dense, H, v, out)
