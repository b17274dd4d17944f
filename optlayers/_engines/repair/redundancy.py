"""Finds equalities that repeat others up to rounding.

Taken exactly, the difference of two such rows is one more constraint, made of noise. It moves the
solution by any amount, and its multipliers cancel each other.
"""

import numpy as np
import torch
from scipy.linalg import qr
from torch import Tensor

from optlayers._conic.matvec import A_times
from optlayers._conic.standard_form import ConeData, Pattern
from optlayers._engines.repair.frame import Frame
from optlayers._engines.repair.structure import Structure

_EXACT = 1e-14  # rows that agree this closely do no harm
_NOISE = 1e-9  # the most by which float64 rows may differ, relative to their terms
_GAP = 1e3  # without such a gap in the pivots the rows are ill-conditioned, and all of them count
_MOST_WORK = 1e9


def find(structure: Structure, data: ConeData, z: np.ndarray, rounding: float) -> Tensor:
    """A mask of the rows that can go, as (batch, m). The point z gives the sizes of x's entries."""
    pattern = structure.given
    zero, n = pattern.cones.zero, pattern.n
    redundant = torch.zeros(len(z), pattern.m, dtype=torch.bool)
    if zero < 2 or zero * n * min(zero, n) > _MOST_WORK:
        return redundant
    frame = Frame.at(structure, data, np.nan_to_num(z))
    sizes = (frame.size * frame.units.unit)[:, :n]
    at = pattern.A_rows < zero
    A, b = (part.expand(len(z), -1).numpy() for part in (data.A, data.b))
    for sample in np.flatnonzero(np.isfinite(sizes).all(1)):
        rows = np.zeros((zero, n + 1))
        rows[pattern.A_rows[at], pattern.A_columns[at]] = A[sample, at]
        rows[:, :n] *= sizes[sample]
        rows[:, n] = b[sample, :zero]
        rows = np.nan_to_num(rows / abs(rows).sum(1, keepdims=True))
        R, order = qr(rows.T, mode="r", pivoting=True)
        pivots = abs(R.diagonal())
        rank = np.count_nonzero(pivots > max(rounding, _NOISE))
        if 0 < rank < len(pivots) and _EXACT < pivots[rank] < pivots[rank - 1] / _GAP:
            redundant[sample, order[rank:]] = True
    return redundant


def without(pattern: Pattern, data: ConeData, redundant: Tensor) -> ConeData:
    return data._replace(
        A=data.A.where(~redundant[:, pattern.A_rows], 0), b=data.b.where(~redundant, 0)
    )


def is_violated(
    pattern: Pattern, data: ConeData, redundant: Tensor, x: Tensor, rounding: float
) -> Tensor:
    """Whether a row that was left out fails at x, by more than the rounding of all the rest."""
    A = data.A.expand(len(x), -1)
    terms = A_times(pattern, A.abs(), x.abs()) + data.b.abs()
    allowed = max(rounding, _NOISE) * pattern.cones.zero * terms
    return (redundant & ((A_times(pattern, A, x) - data.b).abs() > allowed)).any(1)
