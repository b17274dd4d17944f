"""The cone program that every backend solves, and what a backend returns.

minimize  x'Px/2 + q'x    subject to  b - Ax in K
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.cones import Cones
from optlayers._conic.cones.rotated import rotate
from optlayers._conic.constants import ITERATIONS, METHOD, METHOD_CODES, UNCONVERGED


@dataclass(frozen=True, eq=False)
class Pattern:
    """What all samples share: the sizes, the cones, and where P and A have entries.

    Entries may come in any order, but no place twice. P holds both of its triangles, and the two
    rows u and v of a rotated cone have their entries in the same columns. `blocks` says where in x
    each of the user's variables begins, as each may have units of its own.
    """

    n: int
    cones: Cones
    P_rows: np.ndarray
    P_columns: np.ndarray
    A_rows: np.ndarray
    A_columns: np.ndarray
    blocks: tuple[int, ...] = field(default=(0,), kw_only=True)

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

    @cached_property
    def rotated_entries(self) -> np.ndarray:
        """The entries of A in the rows u, and below them those in the rows v, as (2, entries)."""
        return entries_in(self.cones.rotated_rows, self.A_rows, self.A_columns)

    @cached_property
    def unrotated(self) -> "Pattern":
        """The pattern of the same program with ordinary second-order cones only."""
        return replace(self, cones=replace(self.cones, rotated=())) if self.cones.rotated else self

    def rotate_data(self, data: "ConeData") -> "ConeData":
        """The data of this pattern as that of `unrotated`, or back."""
        if not self.cones.rotated:
            return data
        A, b = rotate(data.A, self.rotated_entries), rotate(data.b, self.cones.rotated_rows)
        return data._replace(A=A, b=b)

    def rotate_point(self, point: "Point") -> "Point":
        """A point of this pattern as one of `unrotated`, or back."""
        return Point(point.x, rotate(point.y, self.cones.rotated_rows))


def entries_in(chosen: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For each line of rising row numbers, the entries in those rows, by row and then by column."""
    found = [np.flatnonzero(np.isin(rows, line) if len(line) else []) for line in chosen]
    return np.stack([at[np.lexsort((columns[at], rows[at]))] for at in found])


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

    def take(self, samples: Tensor) -> "ConeData":
        """`select`, by a mask or by places. If all parts are shared, q says how many there are."""
        data, count = (
            self.select(samples),
            int(samples.sum() if samples.dtype == torch.bool else len(samples)),
        )
        return data if data.batch == count else data._replace(q=data.q.repeat(count, 1))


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

    @classmethod
    def unsolved(cls, pattern: Pattern, like: Tensor, samples: int) -> "Result":
        info = like.new_tensor([UNCONVERGED, 0, 0, math.inf, math.inf, math.inf])
        x, y = like.new_zeros(samples, pattern.n), like.new_zeros(samples, pattern.m)
        return cls(x, y, info.repeat(samples, 1))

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
