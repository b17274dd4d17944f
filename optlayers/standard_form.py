"""The cone program that every backend solves, and what a backend returns.

minimize  x'Px/2 + q'x    subject to  b - Ax in K
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from optlayers.cones import Cones


@dataclass(frozen=True, eq=False)
class Pattern:
    """What all samples share: the sizes, the cones, and where P and A have entries.

    Entries may come in any order, but no place twice. P holds both of its triangles.
    """

    n: int
    cones: Cones
    P_rows: np.ndarray
    P_columns: np.ndarray
    A_rows: np.ndarray
    A_columns: np.ndarray

    @property
    def m(self) -> int:
        return self.cones.rows


class ConeData(NamedTuple):
    """The values of a batch. Each has shape (batch, entries), or (1, entries) if it is shared."""

    P: Tensor
    q: Tensor
    A: Tensor
    b: Tensor

    @property
    def batch(self) -> int:
        return next((len(part) for part in self if len(part) != 1), 1)

    def select(self, samples: Tensor | slice) -> "ConeData":
        """The data of some samples; what is shared stays shared."""
        return ConeData(*(part if len(part) == 1 else part[samples] for part in self))


class Point(NamedTuple):
    """A primal-dual pair in the user's units, of shapes (batch, n) and (batch, m)."""

    x: Tensor
    y: Tensor


class Outcome(NamedTuple):
    """A solver's answer for a batch, in the user's units.

    `evidence` has shape (batch, 5). It is one tensor so that a small call stays cheap; its columns
    are the status code, the iterations, and the relative primal residual, dual residual and gap.
    An infeasible sample has its certificate in y, and an unbounded one in x.
    """

    x: Tensor
    y: Tensor
    evidence: Tensor


STATUS, ITERATIONS, PRIMAL_RESIDUAL, DUAL_RESIDUAL, GAP = range(5)
