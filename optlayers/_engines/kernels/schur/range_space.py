"""The range-space method, for a strictly convex QP whose constraints are all dense rows.

The cost's Hessian G = LL' is then the same at every step, and for all samples that share their
matrices. So are V = WL⁻ᵀ and VV', for the constraints W. A step only factors ωVV' + H, over the
constraints that are not inactive, in place of forming and factoring G/ω + W'H⁻¹W.
"""

from typing import NamedTuple

from optlayers._engines.kernels.linalg import cholesky
from optlayers._engines.kernels.linalg.blas import (
    LEFT,
    NOT_UNIT,
    PLAIN,
    TRANSPOSED,
    UPPER,
    syrk,
    trsm,
    trsv,
)
from optlayers._engines.kernels.linalg.block import add_line, copy_line, line_product, stride_of
from optlayers._engines.kernels.linalg.cholesky import Square
from optlayers._engines.kernels.linalg.vectors import clear, fill
from optlayers._engines.kernels.problem import Problem
from optlayers._engines.kernels.schur.core import Core, CoreLayout, add_curvature, row_of
from optlayers._engines.kernels.simd.compiler import kernel
from optlayers._engines.kernels.simd.elementary import TINY
from optlayers._engines.kernels.simd.interrupts import Interrupts
from optlayers._engines.kernels.simd.lanes import first_lane
from optlayers._engines.kernels.simd.spans import Arena, Indices, Span, integers, numbers, take

# Below these fractions of the diagonal, a pivot of G or of a step's matrix has too few digits left.
_DEFINITE, _INDEPENDENT = 1e-7, 1e-11

_READY, _IN_USE, _COUNT = range(3)  # the places in `state`


class RangeSpace(NamedTuple):
    root: Span  # L
    V: Span
    products: Span  # VV'
    factor: Span  # of a step's matrix
    kept: Indices  # the constraints in it
    floors: Span
    u: Span
    y: Span
    state: Indices
    weight: Span  # ω


@kernel
def new_range_space(layout: CoreLayout, arena: Arena) -> RangeSpace:
    size = len(layout.nodes) if layout.range_space else 0
    count = len(layout.panel) - len(layout.lifted.rows) if layout.range_space else 0
    square, state = count * stride_of(count), integers(take(arena, 3))
    if not layout.range_space:  # otherwise `prepare` sets it, or did so in an earlier call
        state[_READY] = False
    return RangeSpace(
        take(arena, size * layout.stride),
        take(arena, count * layout.stride),
        take(arena, square),
        take(arena, square),
        integers(take(arena, count)),
        take(arena, max(size, count)),
        take(arena, layout.stride),
        take(arena, count),
        state,
        take(arena, 1),
    )


@kernel
def _factor_well(S: Span, stride: int, floors: Span, interrupts: Interrupts) -> bool:
    """Factor S, and say whether every pivot stayed well above its floor."""
    cholesky.factor(Square(numbers(S), stride, numbers(floors)), interrupts)
    held = 0
    for j in range(len(floors)):
        held += 1 if S[j * stride + j] * S[j * stride + j] > 2.0 * floors[j] else 0
    return held == len(floors)


@kernel
def prepare(space: RangeSpace, core: Core, problem: Problem, interrupts: Interrupts) -> None:
    """Compute L, V and VV' for new matrices."""
    layout, root, V, count = core.layout, space.root, space.V, len(space.y)
    size, stride, (starts, columns, entries) = len(layout.nodes), layout.stride, problem.P.rows
    clear(root)
    copy_line(root, 1.0, core.gram)
    add_curvature(problem.P.block, layout, 1.0, root)
    largest = TINY
    for i in range(size):
        for k in range(starts[layout.nodes[i]], starts[layout.nodes[i] + 1]):
            root[i * stride + layout.rows[columns[k]]] += problem.P.values[entries[k]]
        largest = max(largest, first_lane(root[i * stride + i]))
    fill(space.floors, _DEFINITE * largest)
    space.state[_READY] = _factor_well(root, stride, space.floors[:size], interrupts)
    if space.state[_READY] and count:
        copy_line(V, 1.0, core.W[len(core.W) - len(V) :])
        trsm((LEFT, UPPER, TRANSPOSED, NOT_UNIT, size, count, 1.0, root, stride, V, stride))
        syrk(
            (UPPER, TRANSPOSED, count, size, 1.0, V, stride, 0.0, space.products, stride_of(count))
        )


@kernel
def factor(
    space: RangeSpace, core: Core, cost_scale: float, allowed: bool, interrupts: Interrupts
) -> bool:
    """Factor for the core's weights, which are H⁻¹ or zero. False if the core must do it."""
    state, kept, stride, count = space.state, space.kept, stride_of(len(space.y)), 0
    state[_IN_USE] = False
    if not (allowed and state[_READY]):
        return False
    weights, weight = core.weights[len(core.weights) - len(kept) :], 1.0 / cost_scale
    for i in range(len(kept)):
        if weights[i] > 0.0:
            row, products, kept[count] = (
                space.factor[count * stride :],
                space.products[i * stride :],
                i,
            )
            for k in range(count + 1):
                row[k] = weight * products[kept[k]]
            row[count] += 1.0 / weights[i]
            space.floors[count] = _INDEPENDENT * row[count]
            count += 1
    state[_COUNT], space.weight[0] = count, weight
    state[_IN_USE] = _factor_well(space.factor, stride, space.floors[:count], interrupts)
    return in_use(space)


@kernel
def in_use(space: RangeSpace) -> bool:
    return space.state[_IN_USE] != 0


@kernel
def solve(space: RangeSpace, core: Core, inverses: Span, v: Span) -> None:
    """As `core.solve`."""
    layout, u, weights, weight = core.layout, space.u, core.weights, space.weight[0]
    size, stride, nodes = len(layout.nodes), layout.stride, layout.panel_nodes
    y, kept, lifted = space.y[: space.state[_COUNT]], space.kept, len(layout.lifted.rows)
    fill(u, 0.0)
    for k in range(size):
        u[k] = v[layout.nodes[k]]
    for i in range(len(nodes)):
        t = first_lane(v[nodes[i]] * inverses[layout.panel[i]])
        if t != 0 and weights[i] == 0.0:
            add_line(u, -t, row_of(core.W, i, stride))
    trsv((UPPER, TRANSPOSED, NOT_UNIT, size, space.root, stride, u, 1))
    for k in range(len(y)):
        y[k] = (
            weight * line_product(row_of(space.V, kept[k], stride), u) - v[nodes[lifted + kept[k]]]
        )
    if len(y):
        floors = numbers(space.floors[: len(y)])
        cholesky.solve(Square(numbers(space.factor), stride_of(len(kept)), floors), numbers(y))
    for k in range(len(y)):
        add_line(u, -first_lane(y[k]), row_of(space.V, kept[k], stride))
        v[nodes[lifted + kept[k]]] = y[k] / inverses[layout.panel[lifted + kept[k]]]
    trsv((UPPER, PLAIN, NOT_UNIT, size, space.root, stride, u, 1))
    for k in range(size):
        v[layout.nodes[k]] = u[k] = weight * u[k]
    for i in range(len(nodes)):
        if weights[i] == 0.0:
            v[nodes[i]] -= line_product(row_of(core.W, i, stride), u)
