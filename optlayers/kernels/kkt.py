"""The matrix [[P/ω + δI, A'], [A, -H - δI]] that both finishes and the gradient factor.

Only H differs between them. A large second-order cone's block of H is a multiple of the identity
plus two terms of rank one; each term gets an extra node, so that the block stays sparse.
"""

from typing import NamedTuple

import numpy as np

from optlayers.kernels import ldl
from optlayers.kernels.compiler import inline, kernel
from optlayers.kernels.cones.product import Blocks, Layout
from optlayers.kernels.control import Control, should_stop
from optlayers.kernels.lanes import Lanes
from optlayers.kernels.memory import Arena, Indices, Numbers, Span, integers, numbers, take
from optlayers.kernels.problem import Problem
from optlayers.kernels.symbolic import Elimination
from optlayers.kernels.vectors import fill


class Assembly(NamedTuple):
    """`slots` says where in L each entry goes: P's, A's, H's coupling, then the diagonal."""

    elimination: Elimination
    slots: Indices
    coupled_rows: Indices
    coupled_columns: Indices


class System(NamedTuple):
    assembly: Assembly
    H: Blocks
    L: Span
    inverses: Span
    floors: Numbers
    work: Span
    control: Control


def coupling_pattern(cones: Layout) -> tuple[np.ndarray, np.ndarray, int]:
    """The rows and columns of H's entries off the diagonal, and its size with the extra nodes."""
    sizes, counts = np.diff(cones.rows), np.diff(cones.couplings)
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
def new_system(assembly: Assembly, problem: Problem, control: Control, arena: Arena) -> System:
    n, m = len(problem.q), len(problem.b)
    size = max(len(assembly.elimination.starts) - 1, 0)  # zero if nothing is to be factored
    H = Blocks(take(arena, max(size - n, 0)), take(arena, len(assembly.coupled_rows)))
    for i in range(m, size - n):
        H.diagonal[i] = -1.0 if (i - m) % 2 else 1.0
    L, floors = take(arena, len(assembly.elimination.nodes)), numbers(take(arena, size))
    return System(assembly, H, L, take(arena, size), floors, take(arena, size), control)


@kernel
def factor(problem: Problem, system: System, cost_scale: Lanes, shift: float) -> bool:
    """Factor with 1/ω = cost_scale, δ = shift, and the H in the system. False if told to stop."""
    (assembly, H, L, inverses, floors, work, control), n = system, len(problem.q)
    P, A, slots = problem.P.values, problem.A.values, assembly.slots
    fill(L, 0.0)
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
    ldl.factor(assembly.elimination, L, inverses, floors, integers(work), control)
    return not should_stop(control, 30 * len(L))


@inline
def solve(system: System, v: Span) -> None:
    """v, which covers the extra nodes too, becomes K⁻¹v."""
    ldl.solve(system.assembly.elimination, system.L, system.inverses, v)


@kernel
def multiply_blocks(system: System, v: Span, out: Span) -> None:
    """out = Hv, both with the extra nodes."""
    H, rows, columns = system.H, system.assembly.coupled_rows, system.assembly.coupled_columns
    for i in range(len(H.diagonal)):
        out[i] = H.diagonal[i] * v[i]
    for k in range(len(H.coupling)):
        out[rows[k]] += H.coupling[k] * v[columns[k]]
        out[columns[k]] += H.coupling[k] * v[rows[k]]
