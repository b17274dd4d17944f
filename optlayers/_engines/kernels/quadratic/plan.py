"""Which patterns suit the active-set method, their layout and cost, and its kernels' memory."""

import functools

import numpy as np

from optlayers._engines.kernels.call import Call, Job
from optlayers._engines.kernels.entries import OWN_COUNTERS, Adjoint, Progress, ThreadWork
from optlayers._engines.kernels.linalg.block import Storage, find_block
from optlayers._engines.kernels.linalg.lines import stride_for, stride_of
from optlayers._engines.kernels.linalg.sparse import Outlines
from optlayers._engines.kernels.linearized import MAX_ROUNDS
from optlayers._engines.kernels.loaded import LARGEST_KEPT, options_of
from optlayers._engines.kernels.plan import Plan, Shape
from optlayers._engines.kernels.problem import Tables
from optlayers._engines.kernels.quadratic import entries
from optlayers._engines.kernels.quadratic.entries import EMPTY, Shelves
from optlayers._engines.kernels.schur.core import Lifted
from optlayers._engines.kernels.schur.range_space import Reduction
from optlayers._engines.kernels.simd.lanes import WIDTH
from optlayers._engines.kernels.simd.spans import new_buffer

_LEAST_ENTRIES = 800  # of P or A; a smaller problem gains too little to be worth compiling
_LARGEST_SIDE = 12_000  # of the dense matrix, which then takes about a gigabyte
_KEPT_FOR_SAMPLES = 8_000_000  # values; beyond the processor's caches, a shelf saves little


def _find_lifted(shape: Shape) -> Lifted:
    """The variables with one entry in P, and one in an equality that has no other such variable."""
    (P_rows, P_columns), (rows, columns), n = shape.P, shape.A, shape.n
    in_P = np.full(n, -1)
    in_P[P_rows[P_rows == P_columns]] = np.flatnonzero(P_rows == P_columns)
    alone = (np.bincount(P_rows, minlength=n) == 1) & (np.bincount(columns, minlength=n) == 1)
    in_A = np.flatnonzero((alone & (in_P >= 0))[columns])
    in_A = in_A[rows[in_A] < shape.cones.zero]
    in_A = in_A[np.bincount(rows[in_A])[rows[in_A]] == 1]
    return Lifted(columns[in_A], n + rows[in_A], in_P[columns[in_A]], in_A)


def plan_quadratic(shape: Shape) -> "QuadraticPlan | None":
    """A plan, if the pattern is that of a QP which may be strictly convex."""
    if len(shape.cones.kinds) or max(len(shape.P[0]), len(shape.A[0])) < _LEAST_ENTRIES:
        return None
    lifted, curved = _find_lifted(shape), np.count_nonzero(np.bincount(shape.P[0]))
    squares = len(lifted.rows)  # each can add one to the Hessian's rank
    variables, rows = shape.n - squares, shape.cones.linear - squares
    if not variables or curved < variables or variables + rows > _LARGEST_SIDE:
        return None
    return QuadraticPlan(shape, lifted)


class QuadraticPlan(Plan):
    """It keeps the shelves of its last call, for the backward pass and for constant matrices."""

    def __init__(self, shape: Shape, lifted: Lifted) -> None:
        super().__init__(shape)
        self._lifted = lifted
        self._kept: dict[tuple, np.ndarray] = {}
        self.variables, self.inequalities = self.n - len(lifted.rows), self.m - shape.cones.zero
        n, rows = self.variables, self.m - len(lifted.rows)
        self.pivots = n + rows - self.inequalities
        self.dense_work = (len(lifted.rows) / 2 + n / 6 + rows / 2) * n**2 + n * rows**2 / 2
        stored = len(shape.P[0]) + len(shape.A[0])
        self._matrix_cost = self.dense_work / 5 + 12 * stored + 3 * (n + rows) ** 2
        active = min(self.inequalities, 2 * n - self.pivots) / 2  # a guess
        pivoting = active**2 * self.inequalities / 4 + self.pivots * (n + rows)
        self._sample_cost = pivoting + 4 * stored + 250 * self.nodes

    def cost(self, tables: Tables, samples: int) -> float:
        """Of solving so many, in processor cycles."""
        matrices = min(_matrices(tables), samples)
        return matrices * self._matrix_cost + samples * self._sample_cost

    @functools.cached_property
    def _layout(self) -> tuple:
        (n, P, A, cones, rotation, _), lifted = self.shape, self._lifted
        curved = np.intersect1d(*find_block(*P))
        of_P = Storage(P, (n, n), curved, curved, False)
        of_A = Storage(A, (self.m, n), *find_block(*A), False)
        sizes = len(of_A.outline.sources), len(of_P.outline.sources)
        outlines = Outlines(of_A.outline, of_P.outline, *sizes)
        structure = self._lay_out(of_P.rest, of_A.rest, cones, outlines, rotation)
        nodes = np.setdiff1d(np.arange(self.nodes), np.append(lifted.variables, lifted.rows))
        stride = stride_for(self.pivots + stride_of(len(nodes) - self.pivots))
        columns, lifted_rows = np.full(self.nodes, -1), np.full(self.m, -1)
        columns[nodes] = np.arange(len(nodes))
        lifted_rows[lifted.rows - n] = np.arange(len(lifted.rows)) * stride_for(self.variables)
        parts = *lifted[:2], of_P.positions[lifted.P_entries], of_A.positions[lifted.A_entries]
        lifted = Lifted(*(part.astype(np.int64) for part in parts))
        offsets = columns, columns[:n] * stride, lifted_rows
        return structure, Reduction(nodes, self.variables, self.pivots, stride, lifted, *offsets)

    @functools.cached_property
    def _sizes(self) -> tuple[int, int]:
        """The values on a shelf, without the matrices as given, and in a thread's workspace."""
        (structure, reduction), count = self._layout, self.inequalities
        outlines = structure.outlines
        matrices = outlines.A_size + outlines.P_size + 2 * len(structure.A.entries)
        shelf = matrices + len(reduction.nodes) * reduction.stride + 8 * self.nodes + 200
        lifted = (len(self._lifted.rows) + 1) * stride_for(self.variables)
        vectors = (32 + 2 * MAX_ROUNDS) * self.nodes + 300
        return shelf, stride_of((count + 1) * stride_for(count) + lifted + vectors)

    def solution(self, progress: Progress, limits: tuple, warm: bool) -> Job:
        return Job(entries.solve, (progress, limits, warm), self._sample_cost, 1, self._run)

    def differentiation(self, adjoint: Adjoint) -> Job:
        return Job(entries.differentiate, (adjoint,), self._sample_cost, 1, self._run)

    def _run(self, call: Call, job: Job) -> None:
        tables, samples, (bare, workspace) = call.tables, call.samples, self._sizes
        team = call.team(len(samples), self.cost(tables, len(samples)))
        size, count = bare + tables.P.shape[1] + tables.A.shape[1], _matrices(tables)
        own = count > 1 and count * size <= _KEPT_FOR_SAMPLES
        keeps = own or (count == 1 and size + workspace <= LARGEST_KEPT)
        count, size = count if own else team, stride_of(size if keeps else bare)
        # A call takes the memory out while it runs, so that no two calls share it.
        key = count, size, team, options_of(tables)
        memory = self._kept.pop(key, None)
        if memory is None:
            memory = _aligned(count * size + team * workspace)
            memory[: count * size : size] = EMPTY
        shelves = memory[: count * size].reshape(count, size)
        buffers, members = memory[count * size :].reshape(team, workspace), iter(range(team))

        def task() -> None:
            k = next(members)
            work = ThreadWork(samples, call.counters, np.zeros(OWN_COUNTERS, np.intp), buffers[k])
            mine = Shelves(shelves if own else shelves[k : k + 1], keeps)
            given = work, self._layout, tables, mine, *job.arguments
            self.machine_code(job.kernel, 1, given)(*given)

        call.share_dense(task, team, self.dense_work)
        self._kept = {key: memory} if keeps else {}


def _matrices(tables: Tables) -> int:
    return max(len(tables.P), len(tables.A))


def _aligned(size: int) -> np.ndarray:
    return new_buffer(stride_of(size) // WIDTH, WIDTH).ravel()
