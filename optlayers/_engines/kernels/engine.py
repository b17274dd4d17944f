"""The CPU engine: tensors to the kernels' arrays, and back."""

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.cones import Cones
from optlayers._conic.standard_form import ConeData, Pattern, Point, Result
from optlayers._engines.base import Arrays, BoundKKT, BoundSolve, Engine, Sensitivity
from optlayers._engines.kernels import bound
from optlayers._engines.kernels.cones.product import NAMES, Layout, lay_out
from optlayers._engines.kernels.entries import Adjoint
from optlayers._engines.kernels.plan import Plans, Shape
from optlayers._engines.kernels.problem import Rotation, Tables
from optlayers._engines.kernels.stages import Solver, unsolved
from optlayers.settings import FirstOrder, Settings


class KernelEngine(Engine):
    is_strict = True

    def __init__(self, pattern: Pattern, settings: Settings) -> None:
        super().__init__(pattern)
        self.settings = settings
        self._unrolls = isinstance(settings, FirstOrder) and settings.gradient == "unrolled"
        self._sizes = len(pattern.P_rows), pattern.n, len(pattern.A_rows), pattern.m
        self._vector_sizes = pattern.n, pattern.m
        P, A = (pattern.P_rows, pattern.P_columns), (pattern.A_rows, pattern.A_columns)
        pairs = pattern.cones.rotated, pattern.cones.rotated_rows, pattern.rotated_entries
        rotation = Rotation(*(np.array(part, np.int64).T.flatten() for part in pairs))
        blocks = np.array([*pattern.blocks, pattern.n], np.int64)
        shape = Shape(int(pattern.n), P, A, cone_layout(pattern.cones), rotation, blocks)
        self._solver = Solver(Plans(shape), settings.tolerance, settings.max_iterations)

    def solve(self, data: ConeData, start: Point | None = None) -> Result:
        found = self.solve_arrays(_arrays(data), start, data.batch, self.attempt.rounding)
        return Result(*map(torch.from_numpy, found))

    def solve_arrays(
        self, data: Arrays, start: Point | None, batch: int, rounding: float
    ) -> Arrays:
        tables = self._tables(data, batch, rounding)
        point = start and _checked(_arrays(start), self._vector_sizes, batch)
        threads, limit = torch.get_num_threads(), self.settings.time_limit
        return self._solver.solve(tables, point, batch, threads, limit, self.attempt.patient)[:3]

    def solve_kkt(self, data: ConeData, point: Point, gx: Tensor, gy: Tensor) -> Sensitivity:
        found = self.solve_kkt_arrays(_arrays(data), _arrays((*point, gx, gy)))
        return Sensitivity(*map(torch.from_numpy, found))

    def solve_kkt_arrays(self, data: Arrays, vectors: Arrays) -> Arrays:
        batch = len(vectors[2])
        tables = self._tables(data, batch, self.attempt.rounding)
        checked = _checked(vectors, 2 * self._vector_sizes, batch)
        threads = torch.get_num_threads()
        *_, u, w, error = self._solver.differentiate(tables, checked, threads, self._unrolls)
        return u, w, error[:, 0]

    def bind_solve(
        self, data: Arrays, point: Arrays, rounding: float, warm: bool
    ) -> BoundSolve | None:
        tables = self._tables(data, len(point[0]), rounding)
        progress = unsolved(*_checked(point, self._vector_sizes, len(point[0])))
        return bound.solve(self._solver, tables, progress, warm, torch.get_num_threads())

    def bind_kkt(self, data: Arrays, vectors: Arrays) -> BoundKKT | None:
        if self._unrolls:
            return None
        batch = len(vectors[0])
        tables = self._tables(data, batch, self.attempt.rounding)
        checked = _checked(vectors, 3 * self._vector_sizes, batch)
        adjoint = Adjoint._make([*checked, np.empty((batch, 1))])
        return bound.differentiate(self._solver, tables, adjoint, torch.get_num_threads())

    def verify_kkt(self, data: ConeData, point: Point, g: Point, found: Point) -> Tensor:
        """The relative residual of another engine's solution of `solve_kkt`."""
        batch, vectors = len(g.x), _arrays((*point, *g, *(part.clone() for part in found)))
        tables = self._tables(_arrays(data), batch, self.attempt.rounding)
        checked = _checked(vectors, 3 * self._vector_sizes, batch)
        return torch.from_numpy(self._solver.verify(tables, checked, torch.get_num_threads()))

    def _tables(self, data: Arrays, batch: int, rounding: float) -> Tables:
        P, q, A, b = _checked(data, self._sizes, batch)
        attempt = self.attempt
        return Tables(P, q, A, b, attempt.balance, attempt.is_scaled, attempt.strict, rounding)

    def bytes_needed(self, samples: int) -> int:
        return self._solver.bytes_needed(samples, torch.get_num_threads())


def cone_layout(cones: Cones) -> Layout:
    cones.require_only(NAMES, 'The CPU kernels (unlike engine="torch")')
    curved = [(kind.field, member, rows) for kind, member, rows in cones.curved()]
    return lay_out(cones.zero, cones.nonnegative, curved)


def _arrays(tensors: tuple[Tensor, ...]) -> Arrays:
    return [np.ascontiguousarray(tensor.numpy(force=True), np.float64) for tensor in tensors]


def _checked(arrays: Arrays, sizes: tuple[int, ...], batch: int) -> list[np.ndarray]:
    """Kernels check no index, so this is the last place where a wrong shape can be caught."""
    for array, size in zip(arrays, sizes, strict=True):
        if array.shape not in ((batch, size), (1, size)):
            raise ValueError(f"Expected cone data of shape ({batch}, {size}), not {array.shape}.")
    return list(arrays)
