"""Forming and factoring the core's Schur complement, and solving with it."""

import math
from typing import NamedTuple

from optlayers._engines.kernels.linalg import cholesky
from optlayers._engines.kernels.linalg.blas import PLAIN, TRANSPOSED, gemv
from optlayers._engines.kernels.linalg.block import Block, block_kernel
from optlayers._engines.kernels.linalg.cholesky import Square
from optlayers._engines.kernels.linalg.lines import (
    Rows,
    add_line,
    copy_line,
    line_product,
    stride_of,
)
from optlayers._engines.kernels.linalg.symbolic import Elimination
from optlayers._engines.kernels.linalg.vectors import clear, fill
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.interrupts import Interrupts, should_stop
from optlayers._engines.kernels.simd.lanes import Lanes, first_lane
from optlayers._engines.kernels.simd.spans import Arena, Indices, Numbers, Span, numbers, take

CHUNK = 256  # rows of the panel in one product


class Lifted(NamedTuple):
    """Pairs of a variable t, with the cost pt²/2, and the one equality at + w'x = b that has it.

    A sum of squares is lowered so. Their rows lead the panel, and add Σ (p/a²) ww' to the core.
    That changes with the matrices only, so it is kept for other steps and other samples.
    """

    variables: Indices
    rows: Indices  # as nodes
    P_entries: Indices
    A_entries: Indices


class CoreLayout(NamedTuple):
    """The dense rows are those of the core, and then those of the panel, each as long as the core.

    Each array of the panel has an entry for each of its rows.
    """

    nodes: Indices  # of the core
    panel: Indices  # the column of L
    panel_nodes: Indices
    lines: Indices  # the line of A's block, or -1
    order: Indices  # the panel's rows in the order of elimination
    rows: Indices  # for each node, its dense row, or -1
    stride: int
    lifted: Lifted
    is_plain: bool  # whether the panel is A's block, and nothing else in the head meets the core


class Core(NamedTuple):
    layout: CoreLayout
    S: Span  # it lies at the end of L, so that entries reach it by their slots
    W: Span  # the panel
    gram: Span  # of the lifted rows
    chunk: Span
    floors: Numbers
    weights: Span  # one for each row of the panel
    work: Span  # a dense row


@kernel
def new_core(layout: CoreLayout, L: Span, arena: Arena) -> Core:
    size, stride, count = len(layout.nodes), layout.stride, len(layout.panel)
    return Core(
        layout,
        L[len(L) - size * stride :],
        take(arena, count * stride),
        take(arena, size * stride if len(layout.lifted.variables) else 0),
        take(arena, (min(count, CHUNK) + 1) * stride),
        numbers(take(arena, size)),
        take(arena, count),
        take(arena, stride),
    )


@inline
def row_of(rows: Span, i: int, stride: int) -> Span:
    return rows[i * stride : (i + 1) * stride]


@block_kernel
def read_panel(A: Block, core: Core) -> None:
    """Write the lines of A's block. The core begins with that block's places."""
    layout, length = core.layout, stride_of(len(A.places))
    for i in range(len(layout.panel)):
        row, line = row_of(core.W, i, layout.stride), layout.lines[i]
        if line >= 0:
            copy_line(row, 1.0, row_of(A.values, line, length))
        clear(row[length if line >= 0 else 0 :])


@block_kernel
def _add_lines(A: Block, core: Core, n: int) -> None:
    for line in range(len(A.lines)):
        i = core.layout.rows[A.lines[line] + (0 if A.transposed else n)]
        if i < len(core.layout.nodes):
            values = row_of(A.values, line, stride_of(len(A.places)))
            for k in range(len(A.places)):
                core.S[k * core.layout.stride + i] += values[k]


@block_kernel
def _add_curvature(P: Block, layout: CoreLayout, cost_scale: float, target: Span) -> None:
    for line in range(len(P.lines)):
        row = row_of(target, layout.rows[P.lines[line]], layout.stride)
        values = row_of(P.values, line, stride_of(len(P.places)))
        for k in range(len(P.places)):
            row[layout.rows[P.places[k]]] += cost_scale * values[k]


@kernel
def complete_panel(core: Core, pattern: Elimination, L: Span, inverses: Span) -> None:
    """Apply the sparse elimination to the dense rows, and move L's entries in the core to them."""
    layout, size, starts = core.layout, len(core.floors), pattern.starts
    for k in range(len(layout.order)):
        j, row = layout.panel[layout.order[k]], row_of(core.W, layout.order[k], layout.stride)
        # A column's entries in the core come last, and `ldl` has already passed those on.
        for p in range(starts[j] + 1, starts[j + 1]):
            i = layout.rows[pattern.nodes[p]]
            if i >= size:
                factor = -first_lane(L[p] * inverses[j])
                add_line(row_of(core.W, i - size, layout.stride), factor, row)
            else:
                row[i], L[p] = row[i] + L[p], 0.0


@kernel
def _add_sparse_columns(core: Core, pattern: Elimination, L: Span, inverses: Span) -> None:
    (starts, nodes, _, _, _), rows, size = pattern, core.layout.rows, len(core.floors)
    for j in range(len(inverses)):
        end = starts[j + 1] if rows[nodes[starts[j]]] < 0 else 0
        for p in range(end - 1, starts[j], -1):
            if not 0 <= rows[nodes[p]] < size:
                break
            row, factor = row_of(core.S, rows[nodes[p]], core.layout.stride), L[p] * inverses[j]
            for q in range(p, end):
                row[rows[nodes[q]]] -= factor * L[q]


@kernel
def _add_gram(core: Core, target: Span, weights: Span, sign: float, interrupts: Interrupts) -> None:
    """target += Σ weight ww', over the rows of the panel whose weight has this sign."""
    size, stride, count = len(core.floors), core.layout.stride, 0
    for i in range(len(weights)):
        weight = sign * first_lane(weights[i])
        if weight > 0:
            copy_line(core.chunk[count * stride :], math.sqrt(weight), row_of(core.W, i, stride))
            count += 1
        if count == CHUNK or (count and i == len(weights) - 1):
            square = Square(target, stride, core.floors)
            cholesky.add_gram(square, 0, size, sign, Rows(core.chunk[: count * stride], stride))
            if should_stop(interrupts, count * size * size // 16):
                return
            count = 0


@inline
def _lifted_weight(lifted: Lifted, problem: Problem, i: int) -> Lanes:
    a = problem.A.values[lifted.A_entries[i]]
    return problem.P.values[lifted.P_entries[i]] / (a * a)


@kernel
def write_gram(core: Core, problem: Problem, interrupts: Interrupts) -> None:
    weights = core.weights[: len(core.layout.lifted.rows)]
    for i in range(len(weights)):
        weights[i] = _lifted_weight(core.layout.lifted, problem, i)
    clear(core.gram)
    _add_gram(core, core.gram, weights, 1.0, interrupts)


@kernel
def weigh(core: Core, problem: Problem, inverses: Span, cost_scale: float, shift: float) -> bool:
    """Write the panel's weights. Say whether the kept Gram matrix stands for the lifted rows.

    It does unless one of their pivots had to be raised.
    """
    layout, weights, is_kept = core.layout, core.weights, True
    for i in range(len(weights)):
        weights[i], row = -inverses[layout.panel[i]], row_of(core.W, i, layout.stride)
        size = abs(weights[i])
        if i < len(layout.lifted.rows):
            miss = weights[i] - cost_scale * _lifted_weight(layout.lifted, problem, i)
            is_kept &= bool(abs(miss) <= 1e-12 * size)
        elif size <= 2 * shift and (layout.is_plain or size * line_product(row, row) <= 2 * shift):
            weights[i] = 0.0  # an inactive constraint adds no more than the regularization does
    if is_kept:
        fill(weights[: len(layout.lifted.rows)], 0.0)
    return is_kept


@kernel
def factor(
    core: Core,
    problem: Problem,
    head: tuple[Elimination, Span, Span],
    cost_scale: float,
    is_kept: bool,
    interrupts: Interrupts,
) -> None:
    """Factor the core, given the head's pattern, L and inverse pivots. S has its sparse entries."""
    _add_lines(problem.A.block, core, len(problem.q))
    _add_curvature(problem.P.block, core.layout, cost_scale, core.S)
    _add_sparse_columns(core, head[0], head[1], head[2])
    if is_kept:
        add_line(core.S, cost_scale, core.gram)
    for sign in (1.0, -1.0):
        _add_gram(core, core.S, core.weights, sign, interrupts)
    cholesky.factor(Square(core.S, core.layout.stride, core.floors), interrupts)


@kernel
def solve(core: Core, inverses: Span, v: Span) -> None:
    """The step between the head's forward and backward substitutions."""
    layout, u, t, size = core.layout, core.work, core.weights, len(core.floors)
    fill(u[size:], 0.0)
    for k in range(size):
        u[k] = v[layout.nodes[k]]
    for i in range(len(t)):
        t[i] = v[layout.panel_nodes[i]] * inverses[layout.panel[i]]
    gemv((PLAIN, size, len(t), -1.0, core.W, layout.stride, t, 1, 1.0, u, 1))
    cholesky.solve(Square(core.S, layout.stride, core.floors), u)
    fill(t, 0.0)
    gemv((TRANSPOSED, size, len(t), 1.0, core.W, layout.stride, u, 1, 1.0, t, 1))
    for k in range(size):
        v[layout.nodes[k]] = u[k]
    for i in range(len(t)):
        v[layout.panel_nodes[i]] -= t[i]
