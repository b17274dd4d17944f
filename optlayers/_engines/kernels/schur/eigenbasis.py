"""Semidefinite cones in the basis in which their block of H is diagonal.

Let T be the congruence M ↦ BMB' by a cone's basis, so that H = T'ΣT, and let R = T⁻ᵀ be that by its
dual basis. With y = R'ỹ, the cone's rows become the dense rows RA, which join the panel, and the
core holds the variables in the cone. That suits a matrix inequality in few variables.

A cone may instead own its variables, as in X ⪰ 0, where its rows are ax for a diagonal a. With
ax = T's, each entry of s meets only its own ỹ, and the core holds the other constraints on X. This
is the Schur complement of SDPA and SDPT3. P must then be a multiple of a², and T orthogonal.
"""

from typing import NamedTuple

from optlayers._engines.kernels.cones import semidefinite
from optlayers._engines.kernels.cones.product import Blocks, Layout, curved_kernel, part
from optlayers._engines.kernels.linalg import dense
from optlayers._engines.kernels.linalg.blas import PLAIN, TRANSPOSED, gemm
from optlayers._engines.kernels.linalg.vectors import add_multiple, copy, fill
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.schur.core import Core
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import ROOT_TWO
from optlayers._engines.kernels.simd.spans import Indices, Span, integers


class Eigenbases(NamedTuple):
    """The entries of A between each cone and the core, in runs of one cone and one node."""

    owned: Indices  # for each row, the variable that it owns, or -1
    A_entries: Indices  # for each row that owns one, its entry of A
    P_entries: Indices  # and that variable's entry of P, or -1
    cones: Indices  # of each run
    nodes: Indices  # of each run
    starts: Indices  # of each run
    rows: Indices  # of each entry, rising within its run; for an owned variable, its owner
    entries: Indices


@kernel
def _transform_run(
    bases: Eigenbases, problem: Problem, run: int, columns: Span, M: Span, work: Span
) -> None:
    """Write an M such that M + M' = BEB', for a run's sparse matrix E and the columns of B."""
    c, A = bases.cones[run], problem.A.values
    side, first = problem.cones.sides[c], problem.cones.rows[c]
    left, right = work[: side * side], work[side * side :]
    p = count = 0
    taken = -1
    for k in range(bases.starts[run], bases.starts[run + 1]):
        row = bases.rows[k]
        while row >= first + side - p:  # `first` is the cone's row for the entry (p, p)
            first, p = first + side - p, p + 1
        if p != taken:
            copy(left[count * side : (count + 1) * side], columns[p * side :])
            fill(right[count * side : (count + 1) * side], 0.0)
            taken, count = p, count + 1
        value = A[bases.entries[k]] * (0.5 if row == first else 1 / ROOT_TWO)
        if bases.owned[row] >= 0:
            value /= A[bases.A_entries[row]]
        q = p + row - first
        add_multiple(right[(count - 1) * side : count * side], value, columns[q * side :])
    gemm((PLAIN, TRANSPOSED, side, side, count, 1.0, left, side, right, side, 0.0, M, side))


@curved_kernel
def write_panel(cones: Layout, bases: Eigenbases, problem: Problem, H: Blocks, core: Core) -> None:
    """Write the cones' rows of the panel, which are otherwise zero."""
    layout, n, last = core.layout, len(problem.q), -1
    for run in range(len(bases.cones)):
        c = bases.cones[run]
        side, row = cones.sides[c], cones.rows[c]
        columns, M, work = H.work[: side * side], H.work[side * side :], H.work[2 * side * side :]
        owns = bases.owned[row] >= 0
        offsets = integers(H.work[4 * side * side :])  # of the cone's rows in the panel
        if c != last:
            for k in range(cones.rows[c + 1] - row):
                node = bases.owned[row + k] if owns else n + row + k
                offsets[k] = (layout.rows[node] - len(layout.nodes)) * layout.stride
            copy(columns, (H.bases if owns else H.duals)[part(cones.squares, c)])
            dense.transpose(side, columns)
            last = c
        _transform_run(bases, problem, run, columns, M, work)
        column, packed = core.W[layout.rows[bases.nodes[run]] :], 0
        for i in range(side):
            column[offsets[packed]] = 2.0 * M[i * side + i]
            for j in range(i + 1, side):
                column[offsets[packed + j - i]] = ROOT_TWO * (M[i * side + j] + M[j * side + i])
            packed += side - i


@inline
def _turn(side: int, basis: Span, v: Span, inward: bool, work: Span) -> None:
    M, spare = work[: side * side], work[side * side : 2 * side * side]
    if inward:
        semidefinite.into_basis(side, basis, v, M, spare)
        dense.pack(side, M, v)
    else:
        dense.unpack(side, v, M)
        semidefinite.out_of_basis(side, basis, M, v, spare)


@curved_kernel
def turn(cones: Layout, bases: Eigenbases, A: Span, H: Blocks, v: Span, inward: bool) -> None:
    """Take a right side into the bases, or a solution out of them. v has x and then y."""
    n = len(v) - len(H.diagonal)
    for c in range(len(cones.kinds)):
        side, at, square = cones.sides[c], part(cones.rows, c), part(cones.squares, c)
        if not side:
            continue
        _turn(side, H.duals[square], v[n:][at], inward, H.work)
        owned, entries = bases.owned[at], bases.A_entries[at]
        if owned[0] >= 0:
            packed = H.work[2 * side * side :]
            for k in range(len(owned)):
                packed[k] = v[owned[k]] / A[entries[k]] if inward else v[owned[k]]
            _turn(side, H.bases[square], packed, inward, H.work)
            for k in range(len(owned)):
                v[owned[k]] = packed[k] if inward else packed[k] / A[entries[k]]


@curved_kernel
def multiply(cones: Layout, H: Blocks, v: Span, out: Span) -> None:
    for c in range(len(cones.kinds)):
        if cones.sides[c]:
            at, basis = part(cones.rows, c), H.bases[part(cones.squares, c)]
            semidefinite.apply(cones.sides[c], H.diagonal[at], basis, v[at], out[at], H.work)
