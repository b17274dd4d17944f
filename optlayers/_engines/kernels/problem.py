"""A group of samples, in lanes and in scaled units.

With the scale (C, R), the matrices here are CPC and RAC, the vectors Cq and Rb, and a point (x, y)
stands for the user's (Cx, Ry). Primal and dual parts are stacked in one span throughout.
"""

from typing import NamedTuple

import numpy as np

from optlayers._engines.kernels.cones import product
from optlayers._engines.kernels.cones.product import Layout
from optlayers._engines.kernels.linalg import block, sparse
from optlayers._engines.kernels.linalg.sparse import (
    Matrix,
    Outlines,
    Rows,
    copy_shared,
    read_diagonal,
)
from optlayers._engines.kernels.linalg.vectors import (
    least_positive,
    nan_unless_finite,
    norm_inf,
    rescale_each,
    rotate,
)
from optlayers._engines.kernels.scaling import equilibrate
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.elementary import HUGE, ratio
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, like, maximum, minimum, where
from optlayers._engines.kernels.simd.spans import (
    Arena,
    Indices,
    Span,
    gather,
    numbers,
    take,
    width_of,
)


class Rotation(NamedTuple):
    """The rotated cones, and the pairs of their rows and entries that make them ordinary ones."""

    cones: Indices
    rows: Indices
    entries: Indices


class Structure(NamedTuple):
    """What every batch of a layer has in common."""

    A: Rows
    At: Rows
    P: Rows
    outlines: Outlines
    cones: Layout
    rotation: Rotation
    blocks: Indices  # where each of the user's variables begins in x, and then n


class Tables(NamedTuple):
    """A batch in the user's units: a row for each sample, or one for all."""

    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    balance: bool = True  # this and the rest are as in `Attempt`
    is_scaled: bool = False
    strict: bool = True
    rounding: float = 0.0


class Problem(NamedTuple):
    A: Matrix
    At: Matrix
    P: Matrix
    q: Span
    b: Span
    scale: Span
    statistics: Span
    cones: Layout
    rotation: Rotation
    blocks: Indices
    strict: bool  # whether the tests in `accuracy` apply
    is_graded: bool  # whether `graded` has tested the exponential cones, which may then be lopsided


# The places in `Problem.statistics`.
NAN_FLAG = 0  # NaN if a matrix is not finite, else zero
NORM = 1  # an estimate of ‖A‖, or zero until PDHG has needed it
LEAST_CURVATURE = 2  # the smallest positive entry on P's diagonal, or zero
MOST_CURVATURE = 3  # the largest
LEAST_PRIMAL = 4  # a size below which x counts as zero
VIOLATION = 5  # ‖Π(-b)‖∞: how far x = 0 is from feasible
_STATISTICS = 6


@kernel
def new_problem(structure: Structure, tables: Tables, arena: Arena) -> Problem:
    shared = len(tables.A) == 1 and len(tables.P) == 1
    n, m = len(structure.At.starts) - 1, len(structure.A.starts) - 1
    entries, outlines = len(structure.A.entries), structure.outlines
    A, P = take(arena, outlines.A_size), take(arena, outlines.P_size)
    A_block = block.new_block(outlines.A, A[entries:], arena)
    P_block = block.new_block(outlines.P, P[len(structure.P.entries) :], arena)
    copies = entries if shared or width_of(A) == 1 else 0
    once = numbers(take(arena, -(-2 * copies // width_of(A))))
    return Problem(
        Matrix(structure.A, A, once[:copies], A_block),
        Matrix(structure.At, A, once[copies : 2 * copies], block.transpose(A_block)),
        Matrix(structure.P, P, once[:0], P_block),
        take(arena, n),
        take(arena, m),
        take(arena, n + m),
        take(arena, _STATISTICS),
        structure.cones,
        structure.rotation,
        structure.blocks,
        tables.strict,
        False,
    )


@kernel
def load_matrices(problem: Problem, tables: Tables, samples: Indices, arena: Arena) -> None:
    A, P, statistics, mark = problem.A, problem.P, problem.statistics, arena.used[0]
    sparse.load(A, tables.A, samples)
    rotate(A.values, problem.rotation.entries)
    sparse.load(P, tables.P, samples)
    work = take(arena, 2)
    statistics[NAN_FLAG] = sparse.measure(A, work)[1] + sparse.measure(P, work)[1]
    statistics[NORM] = 0.0
    copy_shared(A)
    copy_shared(problem.At)
    equilibrate(A, problem.At, P, problem.cones, tables.balance, problem.scale, arena)
    copy_shared(A)
    copy_shared(problem.At)
    diagonal = take(arena, len(problem.q))
    read_diagonal(P, diagonal)
    statistics[MOST_CURVATURE] = norm_inf(diagonal)
    statistics[LEAST_CURVATURE] = minimum(least_positive(diagonal), statistics[MOST_CURVATURE])
    arena.used[0] = mark


@kernel
def load_vectors(problem: Problem, tables: Tables, samples: Indices, arena: Arena) -> Mask:
    q, b, statistics, mark = problem.q, problem.b, problem.statistics, arena.used[0]
    gather(q, tables.q, samples)
    gather(b, tables.b, samples)
    rotate(b, problem.rotation.rows)
    finite = statistics[NAN_FLAG] + nan_unless_finite(q) + nan_unless_finite(b) == 0.0
    rescale_each(q, problem.scale)
    rescale_each(b, problem.scale[len(q) :])

    unconstrained = ratio(norm_inf(q), statistics[MOST_CURVATURE])
    least = minimum(least_positive(b), where(unconstrained > 0.0, unconstrained, HUGE))
    statistics[LEAST_PRIMAL] = like(q, 1.0) if tables.is_scaled else where(least < HUGE, least, 1.0)
    violation = take(arena, len(b))
    for i in range(len(b)):
        violation[i] = -b[i]
    product.project(problem.cones, violation, violation, product.new_operator(problem.cones, arena))
    statistics[VIOLATION] = norm_inf(violation)
    arena.used[0] = mark
    return finite


@inline
def load(problem: Problem, tables: Tables, samples: Indices, first: bool, arena: Arena) -> Mask:
    """Load and scale a group, and say in which lanes its data is finite.

    Matrices that the batch shares are loaded for a thread's first group only.
    """
    if first or len(tables.A) > 1 or len(tables.P) > 1:
        load_matrices(problem, tables, samples, arena)
    return load_vectors(problem, tables, samples, arena)


@inline
def expected_sizes(problem: Problem) -> tuple[Lanes, Lanes]:
    """Guesses at the sizes of x and y. A large b alone may be a bound that never binds."""
    primal = maximum(problem.statistics[VIOLATION], problem.statistics[LEAST_PRIMAL])
    dual = maximum(norm_inf(problem.q), problem.statistics[MOST_CURVATURE] * primal)
    return primal, where(dual > 0.0, dual, primal)
