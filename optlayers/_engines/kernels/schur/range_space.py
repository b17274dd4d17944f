"""The range-space method, for a strictly convex QP in one lane.

Without its lifted variables, the problem has a Hessian G, equalities E and inequalities C. The
first two blocks of the matrix

    [[G, E', C'], [E, 0, 0], [C, 0, 0]]

are eliminated once, for all steps and for all samples that share their matrices. That leaves -M,
where M says how the multipliers of the inequalities move their slacks. A linear system then needs
only the factor of M's active rows and columns, and no regularization.
"""

from typing import NamedTuple

from optlayers._engines.kernels.linalg import cholesky
from optlayers._engines.kernels.linalg.cholesky import Square
from optlayers._engines.kernels.linalg.lines import (
    Rows,
    copy_line,
    stride_for,
    stride_of,
    take_lines,
)
from optlayers._engines.kernels.linalg.sparse import multiply, write_dense
from optlayers._engines.kernels.linalg.vectors import clear, copy
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.schur.core import Lifted
from optlayers._engines.kernels.simd.compiler import inline, kernel, kernel_if
from optlayers._engines.kernels.simd.elementary import TINY
from optlayers._engines.kernels.simd.interrupts import Interrupts
from optlayers._engines.kernels.simd.lanes import WIDTH, Lanes, first_lane, sqrt
from optlayers._engines.kernels.simd.spans import Arena, Indices, Span, integers, numbers, take

# Below these fractions of the diagonal, a pivot of G or of a constraint has too few digits left.
_DEFINITE, _INDEPENDENT = 1e-9, 1e-11


class Reduction(NamedTuple):
    """Where everything lies in the dense matrix. An offset of -1 leaves a row or column out."""

    nodes: Indices  # of each of its rows: the variables, the equalities and the inequalities
    variables: int
    pivots: int  # the variables and the equalities
    stride: int
    lifted: Lifted
    columns: Indices  # for each node, its column
    rows: Indices  # for each variable, the offset of its row
    lifted_rows: Indices  # for each of A's rows, its offset among the lifted ones


class RangeSpace(NamedTuple):
    reduction: Reduction
    K: Square
    active: Indices  # how many inequalities are, or -1 if they are dependent, and then their rows
    factor: Span  # of their part of M
    floors: Span
    v: Span  # a row of K
    y: Span  # one value for each active row
    right: Span  # one value for each node
    work: Span  # likewise
    interrupts: Interrupts


_range_kernel = kernel_if(lambda system: system.instance_class is RangeSpace)


@kernel
def new_range_space(
    reduction: Reduction, interrupts: Interrupts, kept: Arena, arena: Arena
) -> RangeSpace:
    """What depends on the matrices alone is taken from `kept`."""
    size, stride = len(reduction.nodes), reduction.stride
    count = size - reduction.pivots
    return RangeSpace(
        reduction,
        Square(take_lines(kept, size * stride), stride, numbers(take(kept, size))),
        integers(take(arena, count + 1)),
        take_lines(arena, (count + 1) * stride_for(count)),
        take(arena, count),
        take_lines(arena, stride),
        take_lines(arena, stride_of(count)),
        take(arena, len(reduction.columns)),
        take(arena, len(reduction.columns)),
        interrupts,
    )


@inline
def _lifted_entries(problem: Problem, lifted: Lifted, i: int) -> tuple[Lanes, Lanes]:
    """p and a, for the cost pt²/2 and the row at + w'x = b."""
    return problem.P.values[lifted.P_entries[i]], problem.A.values[lifted.A_entries[i]]


@kernel
def _assemble(space: RangeSpace, problem: Problem, arena: Arena) -> None:
    reduction, (K, stride, floors), n = space.reduction, space.K, len(problem.q)
    lifted, columns, mark = reduction.lifted, reduction.columns, arena.used[0]
    for i in range(len(floors)):
        clear(K[i * stride + i // WIDTH * WIDTH : (i + 1) * stride])
    write_dense(problem.P, reduction.rows, columns, K)
    write_dense(problem.A, columns[n:], reduction.rows, K)
    short = stride_for(reduction.variables)
    W = take_lines(arena, (len(lifted.rows) + 1) * short)[: len(lifted.rows) * short]
    clear(W)
    write_dense(problem.A, reduction.lifted_rows, columns, W)
    for i in range(len(lifted.rows)):
        (p, a), row = _lifted_entries(problem, lifted, i), W[i * short : (i + 1) * short]
        copy_line(row, first_lane(sqrt(p) / a), row)
    G = Square(K, stride, floors[: reduction.variables])
    cholesky.add_gram(G, 0, reduction.variables, 1.0, Rows(W, short))
    arena.used[0] = mark


@kernel
def prepare(space: RangeSpace, problem: Problem, arena: Arena) -> bool:
    """Compute M for new matrices. False unless G is definite and the equalities independent."""
    (K, stride, floors), (_, variables, pivots, _, _, _, _, _) = space.K, space.reduction
    _assemble(space, problem, arena)
    for i in range(variables):
        floors[i] = _DEFINITE * abs(first_lane(K[i * stride + i])) + TINY
    if not cholesky.eliminate(space.K, 0, variables, space.interrupts):
        return False
    for i in range(variables, len(floors)):
        floors[i] = _INDEPENDENT * first_lane(K[i * stride + i]) - TINY
    if not cholesky.eliminate(space.K, variables, pivots, space.interrupts):
        return False
    for i in range(pivots, len(floors)):
        for j in range(pivots, i):
            K[i * stride + j] = K[j * stride + i]
    return True


@inline
def _active_part(space: RangeSpace) -> Square:
    count = space.active[0]
    return Square(space.factor, stride_for(count), numbers(space.floors[:count]))


@_range_kernel
def factor(space: RangeSpace, spectrum: Span) -> bool:
    """Factor for the inequalities where D is one, and say whether those are dependent."""
    (K, stride, floors), rows, count = space.K, space.active[1:], 0
    inequalities = spectrum[len(spectrum) - len(rows) :]
    for i in range(len(rows)):
        rows[count] = space.reduction.pivots + i
        count += 1 if inequalities[i] > 0.0 else 0
    space.active[0] = count
    part = _active_part(space)
    for i in range(count):
        source, target = K[rows[i] * stride :], part.values[i * part.stride :]
        clear(target[i // WIDTH * WIDTH : part.stride])
        for j in range(i, count):
            target[j] = source[rows[j]]
        part.floors[i] = floors[rows[i]]
    if not cholesky.factor(part, space.interrupts):
        space.active[0] = -1
    return space.active[0] < 0


@kernel
def reduce(space: RangeSpace, problem: Problem, right: Span, out: Span) -> None:
    """Take the right side of [[P, A'], [A, 0]] to the inequalities, at the end of `space.v`.

    `out` holds the multipliers that are known, and zero for the others.
    """
    (nodes, variables, pivots, _, lifted, _, _, _), v = space.reduction, space.v
    n, known = len(problem.q), space.work
    for i in range(len(lifted.rows)):
        p, a = _lifted_entries(problem, lifted, i)
        out[lifted.rows[i]] = (right[lifted.variables[i]] - p * right[lifted.rows[i]] / a) / a
    multiply(problem.At, out[n:], known[:n])
    clear(v)
    for i in range(len(nodes)):
        v[i] = right[nodes[i]] - known[nodes[i]] if i < variables else right[nodes[i]]
    cholesky.forward(space.K, pivots, v)


@kernel
def expand(space: RangeSpace, problem: Problem, right: Span, out: Span) -> None:
    """Complete the solution, from the multipliers that have taken the place of that right side."""
    (nodes, _, pivots, _, lifted, _, _, _), v = space.reduction, space.v
    n, image = len(problem.q), space.work
    cholesky.backward(space.K, pivots, v)
    clear(out[:n])
    for i in range(len(nodes)):
        out[nodes[i]] += v[i]
    if len(lifted.rows):
        multiply(problem.A, out, image[n:])
    for i in range(len(lifted.rows)):
        (p, a), row = _lifted_entries(problem, lifted, i), lifted.rows[i]
        out[lifted.variables[i]] = (right[row] - image[row]) / a
        out[row] += p * image[row] / (a * a)


@_range_kernel
def solve(space: RangeSpace, problem: Problem, cost_scale: Lanes, r: Span, out: Span) -> None:
    """Solve the system of `linearized` for the right side r. Dependent rows give zero."""
    copy(space.right, r)  # which `out` may be
    clear(out)
    if space.active[0] < 0:
        return
    (nodes, _, pivots, _, _, _, _, _), v, y = space.reduction, space.v, space.y
    n, rows, right = len(problem.q), space.active[1 : 1 + space.active[0]], space.right
    for j in range(n):
        right[j] /= cost_scale
    for i in range(pivots, len(nodes)):
        out[nodes[i]] = -right[nodes[i]] / cost_scale
    for k in range(len(rows)):
        out[nodes[rows[k]]] = 0.0
    reduce(space, problem, right, out)
    clear(y)
    for k in range(len(rows)):
        y[k] = v[rows[k]]
    cholesky.solve(_active_part(space), y)
    clear(v[pivots:])
    for k in range(len(rows)):
        v[rows[k]] = y[k]
    expand(space, problem, right, out)
    for i in range(n, len(out)):
        out[i] *= cost_scale
