"""All that the kernels work out from a layer's pattern: index arrays, sizes and costs."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import typeof

from optlayers._conic.constants import CHECK_EVERY
from optlayers._engines.kernels.cones.product import EXPONENTIAL, POWER, Layout, in_eigenbases
from optlayers._engines.kernels.cones.semidefinite import SQUARES
from optlayers._engines.kernels.kkt import KKTLayout, coupling_pattern
from optlayers._engines.kernels.linalg.block import Entries
from optlayers._engines.kernels.linalg.sparse import Outlines, by_rows
from optlayers._engines.kernels.linalg.symbolic import Analysis, Elimination
from optlayers._engines.kernels.linearized import MAX_ROUNDS
from optlayers._engines.kernels.loaded import LastLoaded
from optlayers._engines.kernels.partition import Partition
from optlayers._engines.kernels.problem import Rotation, Structure, Tables
from optlayers._engines.kernels.schur.core import CHUNK
from optlayers._engines.kernels.schur.system import EMPTY
from optlayers._engines.kernels.simd.lanes import WIDTH

LARGEST_FACTOR = 20_000_000  # entries of L; laying out that many takes about a gigabyte
_DENSE_ENTRIES = 8  # how many entries of a dense factor take the memory of a sparse one

# The most vectors of the system's size that are in use at once, without and with a factorization.
_VECTORS, _FACTORING_VECTORS = 28, 20 + 2 * MAX_ROUNDS

# A side of a dense block, and of a semidefinite cone. Below the first of each pair, a dense plan
# gains too little to be worth compiling. From the second, a sparse one is not worth analysing.
_BLOCK_SIDES, _CONE_SIDES = (32, 128), (10, 20)


class Shape(NamedTuple):
    """A pattern, in the kernels' terms."""

    n: int
    P: Entries
    A: Entries
    cones: Layout
    rotation: Rotation
    blocks: np.ndarray  # as in `Structure`


class Costs(NamedTuple):
    """Estimates for one group of samples, in processor cycles."""

    step: float  # of PDHG or MINRES
    newton: float  # a factorization with its solves and checks; infinite if it would not fit


class Plan:
    """A pattern, ready for the kernels.

    Attributes:
        widest: The most lanes that it can run in.
        workspace: How many values a lane needs, without and with a factorization.
        suits_newton: Whether Newton's method is worth trying after only a few steps of PDHG.
        fewest_steps: How many those are, at the least.
    """

    fewest_steps = CHECK_EVERY
    widest: int
    costs: Costs
    workspace: tuple[int, int]
    structure: Structure

    def __init__(self, shape: Shape) -> None:
        self.shape, n, P, cones = shape, shape.n, shape.P, shape.cones
        self.n, self.m = n, int(cones.rows[-1])
        self.nodes = n + self.m + 2 * len(cones.kinds)
        nothing = np.empty(0, np.int32)
        self.no_kkt_layout = KKTLayout(Elimination(*[nothing] * 5), nothing, nothing, nothing, 0, 0)
        self._compiled: dict[tuple[object, int], Callable[..., None]] = {}
        # It converges from afar where the objective curves in every direction that the equalities
        # leave free.
        self.suits_newton = np.count_nonzero(np.bincount(P[0])) + cones.zero >= n
        self._bases = int(cones.squares[-1] + SQUARES * cones.widest**2)
        self._roots = 300 * np.sum(cones.kinds == EXPONENTIAL) + 900 * np.sum(cones.kinds == POWER)

    def machine_code(self, kernel: Any, width: int, arguments: tuple) -> Callable[..., None]:
        """It is kept, as Numba takes longer to type the arguments than a small solve takes."""
        if (kernel, width) not in self._compiled:
            self._compiled[kernel, width] = kernel.compile(tuple(map(typeof, arguments)))
        return self._compiled[kernel, width]

    def _lay_out(
        self, P: Entries, A: Entries, cones: Layout, outlines: Outlines, rotation: Rotation
    ) -> Structure:
        rows = by_rows(*A, self.m), by_rows(*A[::-1], self.n), by_rows(*P, self.n)
        return Structure(*rows, outlines, cones, rotation, self.shape.blocks)

    @functools.cached_property
    def kkt_layout(self) -> KKTLayout:
        """The factor's pattern, which is laid out only when a factorization is first needed."""
        raise NotImplementedError


class SparsePlan(Plan):
    """An index for each entry, and a sample in each lane."""

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        (_, P, A, cones, rotation, _), nodes = shape, self.nodes
        outlines = Outlines(None, None, len(A[0]), len(P[0]))
        self.structure = self._lay_out(P, A, cones, outlines, rotation)
        self.widest = WIDTH if cones.widest < _CONE_SIDES[1] else 1  # which can call LAPACK
        self.suits_newton |= cones.widest > 0  # as those cones make the alternative costly
        lean = full = 3 * len(A[0]) + len(P[0]) + _VECTORS * nodes + 3 * self._bases + 100
        projection = float(self._roots + 30 * np.sum(cones.sides**3.0))
        step, newton = 4 * len(A[0]) + 2 * len(P[0]) + 20 * nodes + projection + 100, math.inf
        if cones.couplings[-1] + len(A[0]) + len(P[0]) / 2 <= LARGEST_FACTOR and self.analysis.fits:
            blocks = 1.5 * float(np.sum(cones.sides**5.0))
            factor = 2 * self.analysis.flops + 20 * self.analysis.entries + 40 * nodes + blocks
            newton = factor + 5 * step
            full += self.analysis.entries + int(cones.couplings[-1]) + _FACTORING_VECTORS * nodes
        self.costs, self.workspace = Costs(step, newton), (lean, full)

    @functools.cached_property
    def analysis(self) -> Analysis:
        n, (P_rows, P_columns), (A_rows, A_columns), cones, *_ = self.shape
        H_rows, H_columns, size = coupling_pattern(cones)
        rows = np.concatenate([P_rows, n + A_rows, n + H_rows, np.arange(n + size)])
        columns = np.concatenate([P_columns, A_columns, n + H_columns, np.arange(n + size)])
        return Analysis(n + size, rows, columns, LARGEST_FACTOR)

    @functools.cached_property
    def kkt_layout(self) -> KKTLayout:
        (elimination, slots), analysis = self.analysis.eliminate(), self.analysis
        couplings = coupling_pattern(self.shape.cones)[:2]
        return KKTLayout(elimination, slots, *couplings, analysis.entries, len(analysis.order))


class DensePlan(Plan):
    """Dense blocks and a dense core, for one sample at a time."""

    widest = 1

    def __init__(self, shape: Shape, partition: Partition) -> None:
        super().__init__(shape)
        self.partition, nodes = partition, self.nodes
        A, P, cones = partition.A, partition.P, partition.cones
        outlines = Outlines(A.outline, P.outline, len(A.outline.sources), len(P.outline.sources))
        rotation = shape.rotation._replace(entries=A.positions[shape.rotation.entries])
        self.structure = self._lay_out(P.rest, A.rest, cones, outlines, rotation)
        self.no_kkt_layout = self.no_kkt_layout._replace(dense=EMPTY)
        self.last_loaded = LastLoaded()
        self.owners = partition.curved_owners
        if cones.widest:  # from afar, Newton's method converges on little but a projection
            self.suits_newton &= len(self.owners[0]) > 0
        else:  # a step reads the whole block, and costs nearly what one of Newton's does
            self.fewest_steps //= 2
        entries, sides = 2 * len(A.rest[0]) + len(P.rest[0]), cones.sides.astype(float)
        stored = outlines.A_size + outlines.P_size + entries
        lean = full = stored + (_VECTORS + 4) * nodes + 3 * self._bases + 220
        projection = float(self._roots + np.sum(6 * sides**3 + 270 * sides**2))
        step = 0.9 * A.area + 0.45 * P.area + 2 * entries + 15 * nodes + projection + 100
        self.analysis, newton = partition.analyse(LARGEST_FACTOR), math.inf
        core, panel = len(partition.core), len(partition.panel(self.analysis))
        self.dense_work = (panel / 2 + core / 6) * core**2
        dense = (2 * core + panel + CHUNK + 2) * partition.stride
        if self.analysis.fits and dense <= _DENSE_ENTRIES * LARGEST_FACTOR:
            changing = panel - len(partition.lifted.rows)
            products = core**3 / 30 + changing * core**2 / 12 + (panel + core) * core * 4
            newton = products + 2 * self.analysis.flops + 20 * self.analysis.entries + 5 * step
            full += dense + self.analysis.entries + int(cones.couplings[-1]) + 2 * self._bases
            full += (_FACTORING_VECTORS + 6) * nodes
        self.costs, self.workspace = Costs(step, newton), (lean, full)

    @functools.cached_property
    def kkt_layout(self) -> KKTLayout:
        layout = self.partition.kkt_layout(self.analysis)
        return layout._replace(orthogonal=len(self.owners[0]) > 0)

    def suits(self, tables: Tables) -> bool:
        """Whether each cone that owns its variables has them as `schur.eigenbasis` needs."""
        P_entries, A_entries, cones = self.owners
        if not len(cones):
            return True
        with np.errstate(all="ignore"):
            ratios = tables.P[:, P_entries] / tables.A[:, A_entries] ** 2
            spread = ratios - ratios[:, np.searchsorted(cones, cones)]
            return not (np.abs(spread) > 1e-14 * ratios).any()


class Plans:
    """Chooses a plan for each batch, and makes it when it is first needed."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self._dense, self._always_dense = self._make_dense(curved_owners=True)

    def choose(self, batch: int, tables: Tables | None = None) -> Plan:
        dense = self._dense
        if dense and tables and not dense.suits(tables):
            dense = self._plain_dense
        if not dense:
            return self._sparse
        if self._always_dense:
            return dense
        groups = -(-batch // WIDTH) if batch > 2 else 0.6 * batch  # one lane is a little faster
        is_cheaper = batch * dense.costs.newton < groups * self._sparse.costs.newton
        return dense if is_cheaper else self._sparse

    @functools.cached_property
    def _sparse(self) -> SparsePlan:
        return SparsePlan(self.shape)

    @functools.cached_property
    def _plain_dense(self) -> DensePlan | None:
        return self._make_dense(curved_owners=False)[0]

    def _make_dense(self, curved_owners: bool) -> tuple[DensePlan | None, bool]:
        """A dense plan if the pattern has a use for one, and whether it is surely the faster."""
        n, P, A, cones, *_ = self.shape
        if cones.widest < _CONE_SIDES[0] and max(len(P[0]), len(A[0])) < _BLOCK_SIDES[0] ** 2:
            return None, False
        partition = Partition(n, P, A, in_eigenbases(cones), curved_owners)
        side = max(len(partition.A.outline.places), len(partition.P.outline.places))
        if cones.widest < _CONE_SIDES[0] and side < _BLOCK_SIDES[0]:
            return None, False
        plan = DensePlan(self.shape, partition)
        is_large = side >= _BLOCK_SIDES[1] or cones.widest >= _CONE_SIDES[1]
        return plan, is_large and partition.is_mostly_dense(plan.analysis)
