"""Our cone program, written out in CVXPY with its stored entries as parameters."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee

from optlayers._conic.cones import Cones
from optlayers._conic.standard_form import Pattern

JITTER = 1e-12  # as a fraction of P's diagonal; lets a singular P have a Cholesky factor
# CVXPY takes memory for the square of a parameter that multiplies a variable. Matrices with more
# entries than this are constants, compiled for each sample.
MOST_PARAMETERS = 6000


class BandedCholesky:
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


class Statement(NamedTuple):
    """The arguments of a CVXPYLayers layer."""

    problem: cp.Problem
    parameters: list[cp.Parameter]
    variables: list[cp.Variable]


class CvxpyModel:
    """minimize ‖Fx‖²/2 + q'x subject to b - Ax in K. Its outputs are x, and y in parts.

    Attributes:
        reusable: Whether A and F are parameters, so that one statement serves every sample.
        size: The side of the linear system that diffcp solves for a gradient, roughly.
        bytes_needed: To compile it. CVXPY indexes every pair of a variable and a parameter.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._pattern, n, m = pattern, pattern.n, pattern.m
        self._root = root = BandedCholesky(pattern) if len(pattern.P_rows) else None
        self._entries = len(pattern.A_rows), len(root.rows) if root else 0
        self.reusable = sum(self._entries) <= MOST_PARAMETERS
        self.size = (2 if root else 1) * n + m + 2 * sum(pattern.cones.curved_sizes)
        self.bytes_needed = 16 * (n + m) ** 2 if root or pattern.cones.curved_sizes else 0

    def values(self, P: np.ndarray, q: np.ndarray, A: np.ndarray, b: np.ndarray) -> list:
        """The arrays for a statement's parameters, from cone data with a row for every sample."""
        parts = (q, b, A, self._factor(P)) if self.reusable else (q, b)
        return [part for part in parts if part.size]

    def for_all(self) -> Statement:
        return self._state(*(cp.Parameter(size) if size else None for size in self._entries))

    def for_one(self, P: np.ndarray, A: np.ndarray) -> Statement:
        """The statement for a batch of one sample, with its matrices as constants."""
        return self._state(A[0], self._factor(P)[0])

    def _factor(self, P: np.ndarray) -> np.ndarray:
        return np.stack([self._root(entries) for entries in P]) if self._root else P

    def _state(self, A: Any, F: Any) -> Statement:
        pattern, root, n, m = self._pattern, self._root, self._pattern.n, self._pattern.m
        x, q = cp.Variable(n), cp.Parameter(n)
        cost = q @ x
        if root:
            cost += cp.sum_squares(product(F, root.rows, root.columns, n, x)) / 2
        if m:
            b = cp.Parameter(m)
            excess = product(A, pattern.A_rows, pattern.A_columns, m, x) - b
            rows, cones = _state_rows(excess, pattern.cones)
            constraints, vectors = rows + cones, [q, b]
            outputs = [x, *(constraint.dual_variables[0] for constraint in rows)]
        else:  # diffcp takes no problem without a constraint
            constraints, vectors, outputs = [cp.Variable() == 0], [q], [x]
        matrices = [M for M in (A, F) if isinstance(M, cp.Parameter)]
        return Statement(cp.Problem(cp.Minimize(cost), constraints), vectors + matrices, outputs)


def _state_rows(excess: cp.Expression, cones: Cones) -> tuple[list, list]:
    """Constraints on Ax - b whose multipliers, end to end, are y; and the cones of their slack.

    Only curved cones get a slack, which makes their multiplier a plain vector in our order.
    """
    zero, linear = cones.zero, cones.zero + cones.nonnegative
    rows = [excess[:zero] == 0] if zero else []
    rows += [excess[zero:linear] <= 0] if linear > zero else []
    if linear == cones.rows:
        return rows, []
    s = cp.Variable(cones.rows - linear)
    return [*rows, excess[linear:] + s == 0], in_cones(s, replace(cones, zero=0, nonnegative=0))


def product(
    entries: Any, rows: np.ndarray, columns: np.ndarray, height: int, x: cp.Variable
) -> cp.Expression:
    """Mx, for a sparse M whose entries are a parameter or an array."""
    count = len(rows)
    if not count:
        return cp.Constant(np.zeros(height))
    if not isinstance(entries, cp.Parameter):
        return sp.csr_array((entries, (rows, columns)), (height, x.size)) @ x
    summing = sp.csr_array((np.ones(count), (rows, np.arange(count))), (height, count))
    return summing @ cp.multiply(entries, x[columns])


def in_cones(s: cp.Expression, cones: Cones) -> list[cp.Constraint]:
    """The constraints that s is in K, with like cones stated together."""
    cones.require_only(("second_order", "semidefinite", "exponential", "power"), "CVXPYLayers")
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
        first, second, mean = (s[end + i :: 3] for i in range(3))
        constraints.append(cp.PowCone3D(first, second, mean, cones.power))
    return constraints
