"""The optimality conditions as one symmetric matrix: Kz + c + (0, s) = 0.

Here z = (x, y), K = [[P, A'], [A, 0]] and c = (q, -b).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from optlayers._conic.cones.product import Product
from optlayers._conic.standard_form import ConeData, Pattern
from optlayers._engines.repair.automorphisms import Automorphisms


class Conditions(NamedTuple):
    """The entries of K, in the order of `Structure.rows`, and c."""

    K: np.ndarray
    c: np.ndarray

    def select(self, samples: np.ndarray) -> "Conditions":
        return Conditions(self.K[samples], self.c[samples])


class Structure:
    """The places of K's entries, by rows and with the whole diagonal, and operations on them.

    Attributes:
        pattern: The `given` one, with room for the entries that an automorphism fills in.
    """

    def __init__(self, given: Pattern) -> None:
        self.n, self.m, self.cones = n, m, cones = given.n, given.m, given.cones
        self.given, self.automorphisms = given, Automorphisms(given)
        A_rows, A_columns = self.automorphisms.A_rows, self.automorphisms.A_columns
        self.pattern = replace(given, A_rows=A_rows, A_columns=A_columns)
        self.product = Product(cones, torch.zeros((), dtype=torch.float64, device="cpu"))
        self.linear = cones.zero + cones.nonnegative
        self._firsts = np.r_[: self.linear, cones.starts[:-1]]
        self._blocks = np.array(given.blocks)

        spare = np.setdiff1d(np.arange(n + m), given.P_rows[given.P_rows == given.P_columns])
        rows = np.concatenate([given.P_rows, n + A_rows, A_columns, spare])
        columns = np.concatenate([given.P_columns, A_columns, n + A_rows, spare])
        self._order, self._spare = np.lexsort((columns, rows)), len(spare)
        self.rows, self.columns = rows[self._order], columns[self._order]
        self.starts = np.searchsorted(self.rows, np.arange(n + m))
        places, count = self._order.argsort(), len(given.P_rows)
        self._P, self._A = places[:count], places[count : count + len(A_rows)]

    def conditions(self, data: ConeData, turn: np.ndarray) -> Conditions:
        """The conditions of a program of the given pattern, after the automorphisms `turn`."""
        P, q, A, b = (np.broadcast_to(part.numpy(), (len(turn), part.shape[1])) for part in data)
        A, b = self.automorphisms.on_matrix(turn, A), self.automorphisms.on_slack(turn, b)
        K = np.hstack([P, A, A, np.zeros((len(turn), self._spare))])
        return Conditions(K[:, self._order], np.hstack([q, -b]))

    def cone_data(self, conditions: Conditions) -> ConeData:
        """The program of `pattern` that has these conditions."""
        (K, c), n = conditions, self.n
        parts = K[:, self._P], c[:, :n], K[:, self._A], -c[:, n:]
        return ConeData(*(torch.from_numpy(np.ascontiguousarray(part)) for part in parts))

    def scaled(self, conditions: Conditions, unit: np.ndarray) -> Conditions:
        """The conditions for z / unit."""
        K, c = conditions
        return Conditions(K * unit[:, self.rows] * unit[:, self.columns], c * unit)

    def by_row(self, reduction: np.ufunc, entries: np.ndarray) -> np.ndarray:
        return reduction.reduceat(entries, self.starts, axis=1)

    def times(self, K: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self.by_row(np.add, K * z[:, self.columns])

    def project(self, v: np.ndarray) -> np.ndarray:
        """Π(v), the projection onto the dual cone."""
        return self.product.project(torch.from_numpy(v)).numpy()

    def by_cone(self, reduction: np.ufunc, v: np.ndarray) -> np.ndarray:
        """v, of m entries, with each row of a curved cone replaced by a reduction over the cone."""
        return _pool(reduction, v, self._firsts) if self.m > self.linear else v

    def by_variable(self, reduction: np.ufunc, x: np.ndarray) -> np.ndarray:
        """The same over each of the user's variables."""
        return _pool(reduction, x, self._blocks)


def _pool(reduction: np.ufunc, v: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return reduction.reduceat(v, starts, axis=1).repeat(np.diff(starts, append=v.shape[1]), axis=1)


def norm_inf(v: np.ndarray) -> np.ndarray:
    """Each sample's largest magnitude, as a column."""
    return abs(v).max(1, keepdims=True, initial=0)


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, with 0/0 as zero."""
    return np.where(top == 0, 0, top / bottom)
