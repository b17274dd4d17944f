"""`PDHG(steps=K)`: the torch engine, with kernels in place of its steps wherever they can serve."""

import copy
import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from optlayers._conic.cones.product import Product
from optlayers._conic.constants import METHOD_CODES, UNCONVERGED
from optlayers._conic.matvec import outer
from optlayers._conic.operators import operator
from optlayers._conic.scaled import Problem, clean, estimate_norm, scale
from optlayers._conic.scaling import Scaling
from optlayers._conic.standard_form import ConeData, Pattern, Point, Result
from optlayers._engines.fused import function
from optlayers._engines.fused.runners import LaneRunner, Runner, sparsity_of
from optlayers._engines.kernels.simd.lanes import WIDTH
from optlayers._engines.kernels.unrolled.group import Shared, Tables
from optlayers._engines.kernels.unrolled.launch import plan_room, plan_trail
from optlayers._engines.pytorch import unrolled
from optlayers._engines.pytorch.engine import TorchEngine
from optlayers._support.batches import detach, finite
from optlayers._support.torch_internals import is_plain, is_tracked
from optlayers.settings import FirstOrder

SMALL_PROBLEM = 2000  # entries; for fewer, idle lanes cost less than compiling a second width
WIDE_BYTES = 800_000_000  # a thread whose lanes would reserve more takes one lane


class Matrices(NamedTuple):
    """All that a call takes from P and A. `scale` has the factors of x, and then those of y."""

    P: Tensor
    A: Tensor
    bounds: Tensor
    scale: Tensor
    shared: Shared


class FusedEngine(TorchEngine):
    """Of a call it keeps only the scaling of constant matrices, which would be most of its time."""

    def __init__(self, pattern: Pattern, settings: FirstOrder) -> None:
        super().__init__(pattern, settings)
        assert settings.steps is not None
        self._steps, self._sparsity, self._measures = settings.steps, sparsity_of(pattern), True
        self._entries = len(pattern.P_rows) + len(pattern.A_rows) + pattern.n + pattern.m
        self._stride, self._trail_size = plan_trail(pattern.n + pattern.m, self._steps)
        self._room = sum(plan_room(self._sparsity, 1, (True, True), (True, True), self._stride))
        self._runners: dict[object, Runner | None] = {}
        self._constant: dict[torch.device, tuple[Tensor, Tensor, Matrices]] = {}

    def solve(self, data: ConeData, start: Point | None = None) -> Result:
        runner = self._runner(data.q.device, data.batch) if is_plain() else None
        if runner is None:
            return super().solve(data, start)
        if self.settings.gradient == "implicit":
            data, start = detach((data, start))
        matrices, sizes = self._matrices(runner, data), [self.pattern.n, self.pattern.m]
        column, row = matrices.scale.split(sizes, 1)
        first = _first_point(start, matrices.scale)
        tables = Tables(*matrices[:3], column * data.q, row * data.b, first)
        job = function.Job(runner, data.batch, self._steps, matrices.shared, self._in_torch)
        last, flaws = function.take_steps(job, tables)
        x, y = (part.contiguous() for part in (last * matrices.scale).split(sizes, 1))
        if self._measures or flaws.any():
            return self._measure(data, Scaling(row, column), Point(x, y), flaws == 0)
        unmeasured = [UNCONVERGED, self._steps, METHOD_CODES["pdhg"], math.inf, math.inf, math.inf]
        return Result(x, y, x.new_tensor(unmeasured).expand(data.batch, -1))

    def without_residuals(self) -> Self:
        twin = copy.copy(self)
        twin._measures = False
        return twin

    def bytes_needed(self, samples: int) -> int:
        """Enough for the torch steps too, which some calls take."""
        lanes = min(samples, WIDTH * torch.get_num_threads())
        own = lanes * self._room + samples * (self._trail_size + self._entries)
        return max(8 * own, super().bytes_needed(samples))

    def _runner(self, device: torch.device, batch: int) -> Runner | None:
        """None where the torch steps must serve."""
        if device.type != "cpu":
            return None
        wide = batch > 2 or self._entries <= SMALL_PROBLEM
        width = WIDTH if wide and 8 * WIDTH * self._room <= WIDE_BYTES else 1
        if width not in self._runners:
            self._runners[width] = LaneRunner(self._sparsity, width)
        return self._runners[width]

    def _matrices(self, runner: Runner, data: ConeData) -> Matrices:
        P, _, A, _ = data
        if len(P) > 1 or len(A) > 1 or is_tracked(P) or is_tracked(A):
            return self._scale(runner, P, A)
        # Compared by value: an input may be changed in place with no trace on its tensor.
        known = self._constant.get(runner.device)
        if known is None or not (torch.equal(known[0], P) and torch.equal(known[1], A)):
            with torch.inference_mode(False):
                P, A = P.detach().clone(), A.detach().clone()
                self._constant[runner.device] = known = P, A, self._scale(runner, P, A)
        return known[2]

    def _scale(self, runner: Runner, P: Tensor, A: Tensor) -> Matrices:
        pattern, valid = self.pattern, finite(P, A)
        data = clean(ConeData(P, P.new_zeros(1, pattern.n), A, P.new_zeros(1, pattern.m)), valid)
        problem = scale(pattern, data, smooth=True)
        row, column = problem.scaling
        P = data.P * outer(column, column, pattern.P_rows, pattern.P_columns)
        A = data.A * outer(row, column, pattern.A_rows, pattern.A_columns)
        norm = estimate_norm(problem).where(valid, math.nan)  # which the kernels take for a flaw
        bounds, factors = _side_by_side(problem.curvature, norm), _side_by_side(column, row)
        return Matrices(P, A, bounds, factors, function.in_row_order(runner, P, A))

    def _in_torch(self, tables: Tables) -> Tensor:
        """The kernels' map. It finds ‖A‖ from A again, which gives the same total derivative."""
        pattern, n, (P, A, bounds, q, b, start) = self.pattern, self.pattern.n, tables
        shared, cone = len(P) == len(A) == 1, Product(pattern.cones, q)
        problem = Problem(
            operator(pattern.P_rows, pattern.P_columns, (n, n), shared, P),
            q,
            operator(pattern.A_rows, pattern.A_columns, (pattern.m, n), shared, A),
            -b,
            cone,
            cone.project,
            bounds[:, :n],
            Scaling(torch.ones_like(b[:1]), torch.ones_like(q[:1])),
            quadratic=len(pattern.P_rows) > 0,
        )
        first = start.expand(max(map(len, tables)), -1).split([n, pattern.m], 1)
        return torch.cat(unrolled.take_steps(self._options, problem, Point(*first), self._steps), 1)

    def _measure(self, data: ConeData, scaling: Scaling, point: Point, valid: Tensor) -> Result:
        with torch.no_grad():
            problem = scale(self.pattern, clean(data, valid), scaling=scaling)
            info = self._describe_iterate(problem, scaling.apply(point), valid)
        return Result(*point, info).by("pdhg")


def _first_point(start: Point | None, factors: Tensor) -> Tensor:
    """The scaled start, or zeros where it is not finite."""
    if start is None:
        return factors.new_zeros(1, factors.shape[1])
    return torch.cat(start, 1).where(finite(*start), 0) / factors


def _side_by_side(left: Tensor, right: Tensor) -> Tensor:
    rows = max(len(left), len(right))
    return torch.cat([left.expand(rows, -1), right.expand(rows, -1)], 1)
