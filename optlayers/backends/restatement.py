"""Our cone program, written out in CVXPY with its stored entries as parameters."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee

from optlayers.cones import Cones
from optlayers.standard_form import Pattern

JITTER = 1e-12  # as a share of P's diagonal; lets a singular P have a Cholesky factor


class Root:
    """A sparse F with F'F = P, whose pattern serves every P of one pattern.

    F is the Cholesky factor after an ordering that narrows P's band, since that factor stays
    within the band's outline.
    """

    def __init__(self, pattern: Pattern) -> None:
        used, places = np.unique([pattern.P_rows, pattern.P_columns], return_inverse=True)
        rows, columns = places.reshape(2, -1)
        graph = sp.csr_array((np.ones(len(rows)), (rows, columns)), (len(used), len(used)))
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        rows, columns = order.argsort()[[rows, columns]]
        self._lower = rows >= columns
        self._at = rows[self._lower], columns[self._lower]
        depths = np.zeros(len(used), int)
        np.maximum.at(depths, rows, rows - columns)
        self._band = depths.max() + 1, len(used)
        own_rows = np.repeat(np.arange(len(used)), depths + 1)
        self._depths = np.concatenate([np.arange(depth + 1) for depth in depths])
        self.rows, self.columns = own_rows - self._depths, used[order][own_rows]

    def __call__(self, P: np.ndarray) -> np.ndarray:
        """The entries of F. Raises `LinAlgError` if P is not positive semidefinite."""
        (rows, columns), band = self._at, np.zeros(self._band)
        band[rows - columns, columns] = P[self._lower]
        curved = band[0] > 0
        band[0] = np.where(curved, band[0] * (1 + JITTER), 1)
        factor = cholesky_banded(band, lower=True) * curved
        return factor[self._depths, self.rows]


class Restatement:
    """minimize ‖Fx‖²/2 + q'x subject to Ax + s = b and s in K. The equality's multiplier is y.

    Attributes:
        parameters: Those of F, q, A and b that have entries, by name.
        outputs: x, and y if there are constraints.
        size: The side of the linear system that diffcp solves for a gradient, roughly.
    """

    def __init__(self, pattern: Pattern) -> None:
        n, m = pattern.n, pattern.m
        self.root = Root(pattern) if len(pattern.P_rows) else None
        sizes = {
            "F": len(self.root.rows) if self.root else 0,
            "q": n,
            "A": len(pattern.A_rows),
            "b": m,
        }
        self.parameters = given = {name: cp.Parameter(size) for name, size in sizes.items() if size}
        x = cp.Variable(n)
        cost, self.outputs = given["q"] @ x, [x]
        if self.root:
            image = product(given["F"], self.root.rows, self.root.columns, n, x)
            cost += cp.sum_squares(image) / 2
        if m:
            s = cp.Variable(m)
            Ax = product(given["A"], pattern.A_rows, pattern.A_columns, m, x) if "A" in given else 0
            constraints = [Ax + s == given["b"], *in_cones(s, pattern.cones)]
            self.outputs.append(constraints[0].dual_variables[0])
        else:
            constraints = [cp.Variable() == 0]  # diffcp takes no problem without a constraint
        self.problem = cp.Problem(cp.Minimize(cost), constraints)
        self.size = (2 if self.root else 1) * n + 3 * m


def product(
    values: cp.Expression, rows: np.ndarray, columns: np.ndarray, height: int, x: cp.Variable
) -> cp.Expression:
    """A sparse matrix times x. A matrix parameter would cost memory for every zero."""
    summing = sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (height, len(rows)))
    return summing @ cp.multiply(values, x[columns])


def in_cones(s: cp.Expression, cones: Cones) -> list[cp.Constraint]:
    """The constraints that s is in K, with like cones stated together."""
    start = cones.zero + cones.nonnegative
    constraints = [s[: cones.zero] == 0] if cones.zero else []
    constraints += [s[cones.zero : start] >= 0] if cones.nonnegative else []
    for size, run in itertools.groupby(cones.second_order):
        count = len(list(run))
        block = cp.reshape(s[start : start + count * size], (size, count), order="F")
        constraints.append(cp.SOC(block[0], block[1:]) if size > 1 else block >= 0)
        start += count * size
    for side in cones.semidefinite:
        places = np.zeros((side, side), int)
        places[np.triu_indices(side)] = start + np.arange(side * (side + 1) // 2)
        matrix = cp.reshape(s[np.maximum(places, places.T).ravel()], (side, side), order="C")
        constraints.append(cp.multiply(np.where(np.eye(side), 1, np.sqrt(0.5)), matrix) >> 0)
        start += side * (side + 1) // 2
    end = start + 3 * cones.exponential
    if cones.exponential:
        constraints.append(cp.ExpCone(*(s[start + i : end : 3] for i in range(3))))
    if cones.power:
        constraints.append(cp.PowCone3D(*(s[end + i :: 3] for i in range(3)), cones.power))
    return constraints
