"""The cone program that every backend solves, and what a backend returns.

minimize  x'Px/2 + q'x    subject to  b - Ax in K
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from optlayers._conic.cones import Cones
from optlayers._conic.constants import ITERATIONS, METHOD, METHOD_CODES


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

    def __post_init__(self) -> None:
        # The kernels index with these arrays and check nothing.
        if self.n < 0:
            raise ValueError(f"A program of {self.n} variables has an impossible size.")
        self.cones.check()
        _check_places("P", self.P_rows, self.P_columns, self.n, self.n)
        _check_places("A", self.A_rows, self.A_columns, self.m, self.n)
        if not np.array_equal(
            _sorted(self.P_rows, self.P_columns, self.n),
            _sorted(self.P_columns, self.P_rows, self.n),
        ):
            raise ValueError("The pattern of P must hold both of its triangles.")

    @property
    def m(self) -> int:
        return self.cones.rows


def _check_places(
    name: str, rows: np.ndarray, columns: np.ndarray, height: int, width: int
) -> None:
    if rows.ndim != 1 or rows.shape != columns.shape:
        raise ValueError(f"The rows and columns of {name} must be vectors of one length.")
    for indices, size in ((rows, height), (columns, width)):
        if indices.dtype.kind != "i":
            raise TypeError(f"The indices of {name} must be signed integers, not {indices.dtype}.")
        if len(indices) and not 0 <= indices.min() <= indices.max() < size:
            raise ValueError(f"{name} is {height} by {width}, but has an entry outside of that.")
    if (np.diff(_sorted(rows, columns, width)) == 0).any():
        raise ValueError(f"{name} has two entries in one place.")


def _sorted(rows: np.ndarray, columns: np.ndarray, width: int) -> np.ndarray:
    return np.sort(rows.astype(np.int64) * width + columns)


class ConeData(NamedTuple):
    """The values of a batch. Each has shape (batch, entries), or (1, entries) if it is shared."""

    P: Tensor
    q: Tensor
    A: Tensor
    b: Tensor

    @property
    def batch(self) -> int:
        for part in self:
            if part.shape[0] != 1:
                return part.shape[0]
        return 1

    def select(self, samples: Tensor | slice) -> "ConeData":
        """The data of some samples; what is shared stays shared."""
        return ConeData(*(part if len(part) == 1 else part[samples] for part in self))


class Point(NamedTuple):
    """A primal-dual pair in the user's units, of shapes (batch, n) and (batch, m)."""

    x: Tensor
    y: Tensor

    def select(self, samples: Tensor | slice) -> "Point":
        return Point(self.x[samples], self.y[samples])


class Result(NamedTuple):
    """A solver's answer for a batch, in the user's units.

    `info` has shape (batch, 6). It is one tensor so that a small call stays cheap; its columns
    are the status code, the iterations, the method's code, and the relative primal residual, dual
    residual and gap. An infeasible sample has its certificate in y, and an unbounded one in x.
    """

    x: Tensor
    y: Tensor
    info: Tensor

    def update(self, chosen: Tensor, again: "Result") -> "Result":
        """This result, with a later attempt in place of the chosen samples. Iterations add up."""
        merged = Result(*(a.index_put((chosen,), b) for a, b in zip(self, again, strict=True)))
        merged.info[chosen, ITERATIONS] += self.info[chosen, ITERATIONS]
        return merged

    def by(self, method: str) -> "Result":
        """This result, with the credit for every sample given to one of `METHOD_NAMES`."""
        info = self.info.clone()
        info[:, METHOD] = METHOD_CODES[method]
        return self._replace(info=info)
