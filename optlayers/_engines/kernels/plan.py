"""All that the kernels work out from a layer's pattern: index arrays, sizes and costs."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optlayers._engines.kernels.cones.product import EXPONENTIAL, POWER, Layout
from optlayers._engines.kernels.kkt import KKTLayout, coupling_pattern
from optlayers._engines.kernels.linalg.sparse import by_rows
from optlayers._engines.kernels.linalg.symbolic import Analysis, Elimination
from optlayers._engines.kernels.linearized import MAX_ROUNDS
from optlayers._engines.kernels.problem import Rotation, Structure

Entries = tuple[np.ndarray, np.ndarray]  # rows and columns

LARGEST_FACTOR = 20_000_000  # entries of L; laying out that many takes about a gigabyte

# The most vectors of the system's size that are in use at once, without and with a factorization.
_VECTORS, _FACTORING_VECTORS = 28, 20 + 2 * MAX_ROUNDS


class Costs(NamedTuple):
    """Estimates for one group of samples, in processor cycles."""

    step: float  # of PDHG or MINRES
    newton: float  # a factorization with its solves and checks; infinite if it would not fit


class Plan:
    """A pattern, ready for the kernels.

    Attributes:
        compiled: The machine code of each entry point and width that has been used.
        workspace: How many values a lane needs, without and with a factorization.
        suits_newton: Whether Newton's method is worth trying after only a few steps of PDHG.
    """

    def __init__(
        self,
        n: int,
        P: Entries,
        A: Entries,
        cones: Layout,
        rotation: Rotation,
        variables: np.ndarray,
    ) -> None:
        self.n, self.m, self._P, self._A = n, int(cones.rows[-1]), P, A
        self.structure = Structure(
            by_rows(*A, self.m), by_rows(*A[::-1], n), by_rows(*P, n), cones, rotation, variables
        )
        nothing = np.empty(0, np.int32)
        self.no_kkt_layout = KKTLayout(Elimination(*[nothing] * 5), nothing, nothing, nothing)
        self.compiled: dict[tuple[object, int], Callable[..., None]] = {}
        # It converges from afar where the objective curves in every direction that the equalities
        # leave free. Semidefinite cones make the alternative costly.
        self.suits_newton = len(np.unique(P[0])) + cones.zero >= n or cones.widest > 0

        nodes = n + self.m + 2 * len(cones.kinds)
        bases = 3 * int(cones.squares[-1] + 4 * cones.widest**2)
        lean = full = 3 * len(A[0]) + len(P[0]) + _VECTORS * nodes + bases + 100
        roots = 300 * np.sum(cones.kinds == EXPONENTIAL) + 900 * np.sum(cones.kinds == POWER)
        projection = float(roots + 30 * np.sum(cones.sides**3.0))
        step, newton = 4 * len(A[0]) + 2 * len(P[0]) + 20 * nodes + projection + 100, math.inf
        if cones.couplings[-1] + len(A[0]) + len(P[0]) / 2 <= LARGEST_FACTOR and self.analysis.fits:
            blocks = 1.5 * float(np.sum(cones.sides**5.0))
            factor = 2 * self.analysis.flops + 20 * self.analysis.entries + 40 * nodes + blocks
            newton = factor + 5 * step
            full += self.analysis.entries + int(cones.couplings[-1]) + _FACTORING_VECTORS * nodes
        self.costs, self.workspace = Costs(step, newton), (lean, full)

    @functools.cached_property
    def analysis(self) -> Analysis:
        n, (P_rows, P_columns), (A_rows, A_columns) = self.n, self._P, self._A
        H_rows, H_columns, size = coupling_pattern(self.structure.cones)
        rows = np.concatenate([P_rows, n + A_rows, n + H_rows, np.arange(n + size)])
        columns = np.concatenate([P_columns, A_columns, n + H_columns, np.arange(n + size)])
        return Analysis(n + size, rows, columns, LARGEST_FACTOR)

    @functools.cached_property
    def kkt_layout(self) -> KKTLayout:
        """The factor's pattern, which is laid out only when a factorization is first needed."""
        return KKTLayout(*self.analysis.eliminate(), *coupling_pattern(self.structure.cones)[:2])
