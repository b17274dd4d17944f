"""The way of a batch: cone data, the solve, the failure policy, derivatives and outputs."""

import cmath
import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from optlayers import limits, masking
from optlayers.backends import implicit, tracing
from optlayers.backends.backend import Backend
from optlayers.backends.kkt import Site
from optlayers.constants import INVALID, STATUS, UNCONVERGED
from optlayers.errors import HOW_TO_GO_ON, WHAT_MASKING_GIVES, SolveError, SolveWarning, warn
from optlayers.inputs import Batch
from optlayers.program import Program
from optlayers.solution import Solution, describe_failures
from optlayers.standard_form import ConeData, Point


class Solved(NamedTuple):
    """A flat batch and its answers. `failed` is a mask, or None when no sample can have failed."""

    values: list[Tensor]
    data: ConeData
    point: Point
    evidence: Tensor
    failed: Tensor | None


class Pipeline:
    """The working part of a layer. Of a call it keeps only the point, for a warm start."""

    def __init__(self, program: Program, backend: Backend, masks: bool) -> None:
        self.program, self.backend, self.masks = program, backend, masks
        self.handle = tracing.register(self)
        self._small_batch = limits.small_batch(program, backend)
        self._previous: Point | None = None  # only ever replaced whole, so threads need no lock

    def solve(self, batch: Batch, warm_start: Point | bool, report: bool) -> Solved:
        """Answers with their derivatives. With `report`, a failure raises or warns."""
        if not tracing.is_plain():
            from optlayers import traced  # late, as it loads torch's compiler

            return traced.solve(self, batch, warm_start, report)
        return self.solve_eagerly(batch, warm_start, report)

    def solve_eagerly(self, batch: Batch, warm_start: Point | bool, report: bool) -> Solved:
        start = self.start(batch, warm_start)
        solved = self.search(batch, start, report)
        if self.backend.unrolls and batch.size:
            return self._unroll_again(batch, solved, start)
        if not torch.is_grad_enabled():
            return solved
        if solved.failed is not None:
            solved = self.without_failures(batch, solved, solved.failed)
            return attached(self.backend.handle, batch, solved)
        call = Site(self.backend, batch.shape), solved.point
        point = Point(*implicit.PlainSolution.apply(call, *solved.data))
        return Solved(solved.values, solved.data, point, solved.evidence, None)

    def start(self, batch: Batch, warm_start: Point | bool) -> Point | None:
        """The flat point to start from, or None if there is none that fits this batch."""
        point = self._previous if warm_start is True else warm_start
        if not isinstance(point, Point) or point.x.is_meta:
            return None
        pattern, device = self.backend.pattern, batch.device
        if (point.x.shape[-1], point.y.shape[-1]) != (pattern.n, pattern.m):
            return None
        axes = point.x.shape[:-1]
        if axes.numel() != batch.size:
            try:
                point = Point(*(part.expand(*batch.shape, -1) for part in point))
            except RuntimeError:
                return None
        flat = (part.reshape(batch.size, part.shape[-1]) for part in point)
        return Point(*(part.to(device, copy=True).contiguous() for part in flat))

    def search(self, batch: Batch, start: Point | None, report: bool) -> Solved:
        """All that depends on the inputs' values. To a compiler or transform it is one operator."""
        if batch.size > self._small_batch:
            limits.check_batch(self.program, self.backend, batch)
        values = batch.flatten()
        self.program.check(values, batch.shape)
        data = self.cone_data(batch, values)
        (x, y, evidence), optimal = self.backend.solve(data, start, batch.shape)
        invalid = _not_finite(values)  # such an input need not have reached the cone data
        if invalid is not None and invalid.any():
            evidence, optimal = evidence.clone(), False
            evidence[invalid.expand(batch.size), STATUS] = INVALID
        failed = None
        if not optimal and (mask := self.backend.failed(evidence)).any():
            x, y, failed = masking.fill(x, mask, 0), masking.fill(y, mask, 0), mask
        solved = Solved(values, data, Point(x, y), evidence, failed)
        if report and not optimal:
            self._report(batch, solved)
        if not (self.backend.unrolls and tracing.is_transformed()):
            self._previous = Point(x.detach(), y.detach())
        return solved

    def cone_data(self, batch: Batch, values: list[Tensor]) -> ConeData:
        data = self.program.cone_data(values)
        if data.q.shape[0] == batch.size or any(part.shape[0] != 1 for part in data):
            return data
        return data._replace(q=data.q.repeat(batch.size, 1))  # the batch varies only a constant

    def without_failures(self, batch: Batch, solved: Solved, failed: Tensor) -> Solved:
        """The same answers, on a graph that the failed samples' inputs are no part of."""
        values = masking.stand_in(solved.values, failed)
        point = Point(*masking.stand_in([part.detach() for part in solved.point], failed))
        return Solved(values, self.cone_data(batch, values), point, solved.evidence, failed)

    def variables(self, batch: Batch, solved: Solved) -> tuple[Tensor, ...]:
        return self._outputs(batch, self.program.variables(*solved.point), solved.failed)

    def solution(self, batch: Batch, solved: Solved) -> Solution:
        values, data, point, evidence, failed = solved
        pattern, fixed = self.backend.pattern, Point(point.x.detach(), point.y.detach())
        if self.backend.unrolls and self.backend.truncates:
            objectives = implicit.objectives(pattern, data, point)
        else:
            primal, dual = implicit.objectives(
                pattern, ConeData(*(p.detach() for p in data)), fixed
            )
            slope = implicit.envelope(self.backend.handle, *data, *point)
            objectives = primal + slope, dual + slope
        flat = [self.program.value(values, objective) for objective in objectives]
        value, bound = self._outputs(batch, flat, failed)
        status, iterations, primal, dual, gap = batch.unflatten(evidence.detach()).unbind(-1)
        return Solution(
            self.variables(batch, solved),
            value,
            bound,
            status.long(),
            iterations.long(),
            primal,
            dual,
            gap,
            Point(batch.unflatten(fixed.x), batch.unflatten(fixed.y)),
        )

    def _outputs(
        self, batch: Batch, flat: Sequence[Tensor], failed: Tensor | None
    ) -> tuple[Tensor, ...]:
        if failed is not None and self.masks:
            flat = [masking.fill(output, failed, 0) for output in flat]
        elif failed is not None:
            flat = [masking.void(output, batch.unflatten(failed)) for output in flat]
        return tuple([batch.output(output) for output in flat])

    def _report(self, batch: Batch, solved: Solved) -> None:
        evidence, failed = solved.evidence, solved.failed
        if failed is not None:
            message = describe_failures(evidence, failed, batch.shape)
            if not self.masks:
                with torch.no_grad():
                    solution = self.solution(batch, solved)
                raise SolveError(f"{message}\n{HOW_TO_GO_ON}", solution)
            warn(SolveWarning, f"{message}\n{WHAT_MASKING_GIVES}", failed)
        if self.backend.keeps_iterate and (early := evidence[:, STATUS] == UNCONVERGED).any():
            message = describe_failures(evidence, early, batch.shape)
            warn(SolveWarning, f"{message}\nThey give their last iterate.", early)

    def _unroll_again(self, batch: Batch, solved: Solved, start: Point | None) -> Solved:
        """If samples failed, their steps are in the graph and may hold NaN: record it afresh."""
        failed = solved.failed
        if failed is None or not solved.point.x.requires_grad:
            return solved
        solved = self.without_failures(batch, solved, failed)
        if failed.all():
            return attached(self.backend.handle, batch, solved)
        start = start and Point(*masking.stand_in(start, failed))
        (x, y, evidence), _ = self.backend.solve(solved.data, start, batch.shape)
        evidence = torch.where(failed[:, None], solved.evidence, evidence)
        return solved._replace(
            point=Point(x, y), evidence=evidence, failed=self.backend.failed(evidence)
        )


def attached(handle: int, batch: Batch, solved: Solved) -> Solved:
    """Make the point a function of the data."""
    point = Point(*implicit.attach(handle, batch.shape, *solved.data, *solved.point))
    return Solved(solved.values, solved.data, point, solved.evidence, solved.failed)


def _not_finite(values: list[Tensor]) -> Tensor | None:
    """The samples with a NaN or infinite input, or None if one cheap pass rules them out."""
    for value in values:
        if not (value.is_meta or cmath.isfinite(value.detach().sum().item())):
            rows = (~other.isfinite().unsqueeze(-1).flatten(1).all(1) for other in values)
            return functools.reduce(torch.logical_or, rows)
    return None
