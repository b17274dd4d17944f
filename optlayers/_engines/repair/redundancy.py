"""Finds equalities that repeat others, exactly or up to rounding.

Taken exactly, the difference of two such rows is one more constraint, made of noise. It moves the
solution by any amount, and its multipliers cancel each other.
"""

import numpy as np
import torch
from scipy.linalg import qr, solve_triangular
from torch import Tensor

from optlayers._conic.matvec import A_times
from optlayers._conic.standard_form import ConeData, Pattern
from optlayers._engines.repair.frame import Frame
from optlayers._engines.repair.structure import Structure

_NOISE = 1e-9  # the most by which float64 rows may differ, relative to their terms
_SUSPECT = 1e-6  # rows this close may still differ only by noise, if their terms are all small
_RUNAWAY = 1e7
_GAP = 1e3  # without such a gap in the pivots the rows are ill-conditioned, and all of them count
_MOST_WORK = 1e9


def find(
    structure: Structure, data: ConeData, z: np.ndarray, rounding: float, is_solved: bool
) -> tuple[Tensor, np.ndarray]:
    """A mask of the rows that can go, as (batch, m), and z with their multipliers on the others.

    The point z gives the sizes of x's entries. Unless it `is_solved`, the mask is only a guess,
    which `is_violated` must confirm.
    """
    pattern = structure.given
    zero, n = pattern.cones.zero, pattern.n
    redundant = torch.zeros(len(z), pattern.m, dtype=torch.bool)
    if zero < 2 or zero * n * min(zero, n) > _MOST_WORK:
        return redundant, z
    sizes, z = _reach(Frame.at(structure, data, np.nan_to_num(z))), z.copy()
    whole = np.maximum(sizes, structure.by_variable(np.maximum, abs(z[:, :n])))
    at = pattern.A_rows < zero
    A, b = (part.expand(len(z), -1).numpy() for part in (data.A, data.b))
    for sample in np.flatnonzero(np.isfinite(sizes).all(1)):
        rows = np.zeros((zero, n + 1))
        rows[pattern.A_rows[at], pattern.A_columns[at]] = A[sample, at]
        rows[:, :n] *= (
            whole[sample] if _cancel(rows[:, :n], z[sample, n : n + zero]) else sizes[sample]
        )
        rows[:, n] = b[sample, :zero]
        norms = abs(rows).sum(1)
        R, order = qr(np.nan_to_num(rows.T / norms), mode="r", pivoting=True)
        pivots = np.r_[abs(R.diagonal()), 0]
        # A solution that was found without a row shows it by a multiplier of exactly zero.
        noise = _NOISE if is_solved and z[sample, n : n + zero].all() else _SUSPECT
        rank = np.count_nonzero(pivots > max(rounding, noise))
        if 0 < rank < zero and pivots[rank] < pivots[rank - 1] / _GAP:
            (kept, dropped), y = np.split(order, [rank]), z[sample, n:]
            shares = solve_triangular(R[:rank, :rank], R[:rank, rank:])
            y[kept] += shares @ (y[dropped] * norms[dropped]) / norms[kept]
            y[dropped], redundant[sample, dropped] = 0, True
    return redundant, z


def _cancel(rows: np.ndarray, y: np.ndarray) -> bool:
    """Whether the multipliers have run off. The point's sizes are then those of the noise."""
    return bool((abs(y) @ abs(rows)).max() > _RUNAWAY * abs(y @ rows).max())


def _reach(frame: Frame) -> np.ndarray:
    """How large each x could be before it outweighs a condition. Its own size may be only noise."""
    structure, n = frame.units.structure, frame.units.structure.n
    reach = structure.by_row(np.minimum, frame.size[:, structure.columns] / abs(frame.conditions.K))
    sizes = np.maximum(np.where(reach < np.inf, reach, 0), frame.size)
    return (sizes * frame.units.unit)[:, :n]


def without(pattern: Pattern, data: ConeData, redundant: Tensor) -> ConeData:
    return data._replace(
        A=data.A.where(~redundant[:, pattern.A_rows], 0), b=data.b.where(~redundant, 0)
    )


def is_violated(
    structure: Structure, data: ConeData, redundant: Tensor, x: Tensor, rounding: float
) -> Tensor:
    """Whether a row that was left out fails at x, by more than the rounding of all the rest."""
    pattern, A = structure.given, data.A.expand(len(x), -1)
    sizes = torch.from_numpy(structure.by_variable(np.maximum, x.abs().numpy()))
    terms = A_times(pattern, A.abs(), sizes) + data.b.abs()
    allowed = max(rounding, _NOISE) * pattern.cones.zero * terms
    return (redundant & ((A_times(pattern, A, x) - data.b).abs() > allowed)).any(1)
