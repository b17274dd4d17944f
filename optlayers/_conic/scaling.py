"""Diagonal scaling: Ã = RAC and P̃ = CPC. It depends on P and A alone, so sharing them pays."""

from typing import NamedTuple

import torch
from torch import Tensor

from optlayers._conic.cones.product import Product
from optlayers._conic.constants import BALANCE_PASSES, BALANCED, RUIZ_PASSES
from optlayers._conic.operators import Operator, absolute
from optlayers._conic.standard_form import Point
from optlayers._support.batches import divide, norm_inf
from optlayers._support.torch_internals import in_functorch


class Scaling(NamedTuple):
    """The diagonals of R and C. All rows of a curved cone have one factor, which keeps the cone."""

    row: Tensor
    column: Tensor

    def apply(self, point: Point) -> Point:
        return Point(point.x / self.column, point.y / self.row)

    def undo(self, point: Point) -> Point:
        return Point(point.x * self.column, point.y * self.row)


def equilibrate(P: Operator, A: Operator, present: Operator, cone: Product, n: int) -> Scaling:
    """Factors that make the entries of P̃ and Ã about one, and ‖Ã‖ at most one.

    `present` is one where an entry of A counts towards the mean of its row and column.
    """
    P, A = absolute(P), absolute(A)
    ones = A.values.new_ones
    scaling = _balance(A, present, cone, Scaling(ones(1, sum(cone.lengths)), ones(1, n)))
    scaling = _trade(P, scaling)
    for _ in range(RUIZ_PASSES):
        scaled = A.scaled(*scaling)
        curvatures = P.scaled(scaling.column, scaling.column).row_maxima()
        columns = torch.maximum(scaled.T.row_maxima(), curvatures)
        scaling = _divide_by_roots(scaling, cone.pool(scaled.row_maxima()), columns)
    # Pock and Chambolle, "Diagonal preconditioning for first order primal-dual algorithms" (2011).
    row, column = scaling
    return _divide_by_roots(scaling, cone.pool(row * A.times(column)), column * A.T.times(row))


def _balance(A: Operator, present: Operator, cone: Product, scaling: Scaling) -> Scaling:
    """Bring the mean entry of each row and column to one."""
    row, column = scaling
    row_counts, column_counts = cone.pool(present.times(column), torch.sum), present.T.times(row)
    going = torch.ones(1, 1, dtype=torch.bool, device=row.device)
    for _ in range(BALANCE_PASSES):
        new_row = divide(row_counts, cone.pool(A.times(column), torch.sum), 1.0).where(
            row_counts > 0, 1
        )
        new_column = divide(column_counts, A.T.times(new_row), 1.0).where(column_counts > 0, 1)
        factors = torch.cat([new_row / row, new_column / column], 1).detach()
        row, column = new_row.where(going, row), new_column.where(going, column)
        going = going & (norm_inf(factors.log()).exp() > BALANCED)
        if going.is_cpu and not in_functorch() and not going.any():
            break
    return Scaling(row, column)


def _trade(P: Operator, scaling: Scaling) -> Scaling:
    """Move a factor between R and C, so that P̃'s nonzero diagonal has a geometric mean of one."""
    diagonal = P.diagonal()
    nonzero = diagonal > 0
    logarithms = (diagonal.where(nonzero, 1).log() / 2 + scaling.column.log()) * nonzero
    factor = divide(logarithms.sum(1, keepdim=True), nonzero.sum(1, keepdim=True)).exp()
    return Scaling(scaling.row * factor, scaling.column / factor)


def _divide_by_roots(scaling: Scaling, rows: Tensor, columns: Tensor) -> Scaling:
    row_roots, column_roots = (sizes.where(sizes > 0, 1).sqrt() for sizes in (rows, columns))
    return Scaling(scaling.row / row_roots, scaling.column / column_roots)
