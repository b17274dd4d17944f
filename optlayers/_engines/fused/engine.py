"""`PDHG(steps=K)`: the torch engine, with kernels in place of its steps wherever they can serve."""

import copy
import functools
import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import torch
from torch import Tensor

from optlayers._conic.cones.product import Product
from optlayers._conic.constants import METHOD_CODES, UNCONVERGED
from optlayers._conic.operators import operator
from optlayers._conic.scaled import Problem, clean, scale
from optlayers._conic.scaling import Scaling
from optlayers._conic.standard_form import ConeData, Pattern, Point, Result
from optlayers._engines.cuda import driver
from optlayers._engines.fused import function, gpu, trial
from optlayers._engines.fused.matrices import Scaler
from optlayers._engines.fused.runners import LaneRunner, Runner, sparsity_of
from optlayers._engines.kernels.simd.lanes import WIDTH
from optlayers._engines.kernels.unrolled.group import Tables
from optlayers._engines.kernels.unrolled.launch import plan_room, plan_trail
from optlayers._engines.pytorch import unrolled
from optlayers._engines.pytorch.engine import TorchEngine
from optlayers._support.batches import detach, finite
from optlayers._support.torch_internals import is_plain
from optlayers.settings import FirstOrder

SMALL_PROBLEM = 2000  # entries; for fewer, idle lanes cost less than compiling a second width
WIDE_BYTES = 800_000_000  # a thread whose lanes would reserve more takes one lane


class FusedEngine(TorchEngine):
    """Of a call it keeps only the scaling of constant matrices.

    Args:
        runner: One to use for every batch, in place of the one that the device would get.
    """

    def __init__(
        self, pattern: Pattern, settings: FirstOrder, runner: Runner | None = None
    ) -> None:
        super().__init__(pattern, settings)
        assert settings.steps is not None
        self._steps, self._sparsity, self._measures = settings.steps, sparsity_of(pattern), True
        self._entries = len(pattern.P_rows) + len(pattern.A_rows) + pattern.n + pattern.m
        self._stride, self._trail_size = plan_trail(pattern.n + pattern.m, self._steps)
        self._room = sum(plan_room(self._sparsity, 1, (True, True), (True, True), self._stride))
        self._runners: dict[object, Runner | None] = {}
        self._given_runner, self._scaler = runner, Scaler(pattern)

    def solve(self, data: ConeData, start: Point | None = None) -> Result:
        runner = is_plain() and (self._given_runner or self._runner(data.q.device, data.batch))
        if not isinstance(runner, Runner):
            return super().solve(data, start)
        if self.settings.gradient == "implicit":
            data, start = detach((data, start))
        matrices, sizes = self._scaler(runner, data.P, data.A), [self.pattern.n, self.pattern.m]
        column, row = matrices.factors.split(sizes, 1)
        first = _first_point(start, matrices.factors)
        tables = Tables(*matrices[:3], column * data.q, row * data.b, first)
        job = function.Job(runner, data.batch, self._steps, matrices.shared, self._in_torch)
        last, flaws = function.take_steps(job, tables)
        x, y = (part.contiguous() for part in (last * matrices.factors).split(sizes, 1))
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
        lanes = -(-samples // WIDTH) * WIDTH  # on a GPU, all have their workspace at once
        own = lanes * (self._room + self._trail_size + self._entries)
        return max(8 * own, super().bytes_needed(samples))

    def _runner(self, device: torch.device, batch: int) -> Runner | None:
        """None where the torch steps must serve."""
        if device.type != "cpu":
            if device not in self._runners:
                self._runners[device] = self._runner_on_gpu(device)
            return self._runners[device]
        wide = batch > 2 or self._entries <= SMALL_PROBLEM
        width = WIDTH if wide and 8 * WIDTH * self._room <= WIDE_BYTES else 1
        if width not in self._runners:
            self._runners[width] = LaneRunner(self._sparsity, width)
        return self._runners[width]

    def _runner_on_gpu(self, device: torch.device) -> Runner | None:
        curved = bool(self.pattern.cones.curved_sizes)
        if device.type == driver.DEVICE_TYPE and gpu.suits(self.pattern) and trusts(device, curved):
            return gpu.BlockRunner(self._sparsity, device, gpu.load(device, curved))
        return None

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


@functools.cache
def trusts(device: torch.device, curved: bool) -> bool:
    """Whether a GPU's kernels agree with the CPU on a small problem. If not, it warns once."""
    try:
        # A new thread starts with autograd in its plain state, whatever mode the caller is in.
        with ThreadPoolExecutor(1) as thread:
            error = thread.submit(try_gpu, device, curved).result()
    except Exception as failure:
        reason = f"could not be run ({failure})"
    else:
        if error <= trial.TOLERANCE:
            return True
        reason = f"differ from the CPU by {error:.1e} on a test problem"
    message = (
        f"On {device}, optlayers' kernels {reason}. It takes the steps in torch operations "
        "instead, which is slower. Please report this, with the output of `python -m optlayers`."
    )
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return False


def try_gpu(device: torch.device, curved: bool) -> float:
    """The relative difference between a GPU's kernels and the CPU, on the trial problem."""
    pattern, data, _ = trial.draw(trial.ALL_CONES if curved else trial.LINEAR_CONES)
    runner = gpu.BlockRunner(sparsity_of(pattern), device, gpu.load(device, curved))
    return trial.difference(FusedEngine(pattern, trial.SETTINGS, runner), data, device)


def try_cpu(shared: bool) -> float:
    """The same for the CPU's kernels, against the torch steps."""
    pattern, data, _ = trial.draw(trial.ALL_CONES, shared=shared)
    return trial.difference(FusedEngine(pattern, trial.SETTINGS), data, torch.device("cpu"))
