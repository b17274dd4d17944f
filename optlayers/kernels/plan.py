"""All that the kernels work out from a layer's pattern: index arrays, sizes and costs."""

from typing import NamedTuple

import numpy as np

from optlayers.kernels.cones.product import EXPONENTIAL, POWER, Layout
from optlayers.kernels.kkt import Assembly, coupling_pattern
from optlayers.kernels.linearized import MAX_ROUNDS
from optlayers.kernels.problem import Structure
from optlayers.kernels.sparse import by_rows
from optlayers.kernels.symbolic import Analysis, Elimination

Entries = tuple[np.ndarray, np.ndarray]  # rows and columns

LARGEST_FACTOR = 25_000_000  # entries of L; analysing that many takes a gigabyte
_VECTORS = 16 + 2 * MAX_ROUNDS  # of the system's size, in use at once at the most


class Costs(NamedTuple):
    """Estimates for one group of samples, in processor cycles."""

    step: float  # of PDHG or MINRES
    newton: float  # a factorization, with the solves and the judging that go with it


class Plan:
    def __init__(self, n: int, P: Entries, A: Entries, cones: Layout) -> None:
        self.n, self.m = n, int(cones.rows[-1])
        self.structure = Structure(by_rows(*A, self.m), by_rows(*A[::-1], n), by_rows(*P, n), cones)
        self._P, self._A = P, A
        self._analysis: Analysis | None = None
        nothing = np.empty(0, np.int32)
        self.unfactored = Assembly(Elimination(*[nothing] * 6), nothing, nothing, nothing)
        self._assembly: Assembly | None = None

        # Newton's method converges from afar where the objective curves in all the directions
        # that the equalities leave free. Semidefinite cones make the alternative dear.
        self.suits_newton = len(np.unique(P[0])) + cones.zero >= n or cones.widest > 0

        cubes = float(np.sum(cones.sides**3.0))
        roots = 300 * np.sum(cones.kinds == EXPONENTIAL) + 900 * np.sum(cones.kinds == POWER)
        step = 4 * len(A[0]) + 2 * len(P[0]) + 20 * (n + self.m) + 30 * cubes + float(roots)
        self.costs = Costs(step + 100, np.inf)
        if cones.couplings[-1] + len(A[0]) + len(P[0]) / 2 <= LARGEST_FACTOR:
            self._analyse()

    def _analyse(self) -> None:
        n, cones = self.n, self.structure.cones
        *self._coupled, rows = coupling_pattern(cones)
        (P_rows, P_columns), (A_rows, A_columns), nodes = self._P, self._A, np.arange(n + rows)
        self._entries = (
            np.concatenate([P_rows, n + A_rows, n + self._coupled[0], nodes]),
            np.concatenate([P_columns, A_columns, n + self._coupled[1], nodes]),
        )
        analysis = Analysis(len(nodes), *self._entries, LARGEST_FACTOR)
        if analysis.fits:
            blocks = 2.5 * float(np.sum(cones.sides**5.0))
            factor = 2 * analysis.flops + 20 * analysis.entries + 40 * len(nodes) + blocks
            self._analysis = analysis
            self.costs = Costs(self.costs.step, factor + 5 * self.costs.step)

    @property
    def assembly(self) -> Assembly:
        """The pattern of the factor, which is built when it is first needed."""
        if self._assembly is None:
            assert self._analysis is not None
            self._assembly = Assembly(*self._analysis.eliminate(*self._entries), *self._coupled)
        return self._assembly

    def workspace(self, factors: bool) -> int:
        """How many values a lane needs."""
        cones, nodes = self.structure.cones, self.n + self.m + 2 * len(self.structure.cones.kinds)
        size = 2 * len(self._A[0]) + len(self._P[0]) + 20 * nodes + 100
        size += 3 * (cones.squares[-1] + 4 * cones.widest**2)
        if factors and self._analysis is not None:
            size += self._analysis.entries + cones.couplings[-1] + _VECTORS * nodes
        return int(size)
