"""The steps of a call: cone data, the solve, the failure policy, derivatives and outputs."""

import cmath
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from optlayers._autograd import implicit
from optlayers._autograd.kkt_solve import BackwardContext
from optlayers._autograd.relaxation import Relaxed
from optlayers._call import devices, direct, limits, masking
from optlayers._call.advice import ZeroGradientWatch
from optlayers._call.inputs import Batch
from optlayers._call.policy import Policy
from optlayers._call.relaxing import Relaxer
from optlayers._call.routes import Route, Routes
from optlayers._canon import Program
from optlayers._conic.constants import INVALID, ITERATIONS, PRIMAL_RESIDUAL, STATUS, UNCONVERGED
from optlayers._conic.matvec import objectives
from optlayers._conic.standard_form import ConeData, Point, Result
from optlayers._engines.backend import Backend
from optlayers._engines.base import Arrays
from optlayers._support import handles, torch_internals
from optlayers._support.batches import choose
from optlayers.errors import SolveWarning, describe_failures, raise_or_warn, warn
from optlayers.solution import Solution, Status, make_solution


class Solved(NamedTuple):
    """A flat batch and its answers. `failed` is a mask, or None when no sample can have failed."""

    values: list[Tensor]
    data: ConeData
    point: Point
    info: Tensor
    failed: Tensor | None
    relaxed: Relaxed | None = None


class Pipeline:
    """The working part of a layer. Of a call it keeps only the point, for a warm start."""

    def __init__(self, program: Program, backend: Backend, policy: Policy) -> None:
        self.program, self.backend, self.policy = program, backend, policy
        self.masks, self._surrogate = policy.on_failure == "mask", policy.derivative(backend)
        self.relaxer = Relaxer(program, backend) if policy.on_failure == "relax" else None
        self.handle = handles.register(self)
        self._small_batch = limits.small_batch(program, backend)
        self.routes = Routes(program, backend.settings)
        self._watch = ZeroGradientWatch(program)
        self.choose_device = devices.Placement(backend)
        # Only ever replaced whole, so threads need no lock.
        self._previous: Point | Arrays | None = None

    def call(
        self, batch: Batch, route: Route | None, warm_start: Point | bool
    ) -> tuple[Tensor, ...]:
        """The outputs of an eager call: by the direct route, unless something is unusual."""
        found = None
        if route is not None and self._surrogate is None and self.policy.checks_attributes:
            start = None if warm_start is False else self.start(batch, warm_start)
            self._check_memory(batch)
            try:
                outputs, self._previous = direct.call(route, self.backend, batch, start)
            except direct.Unusual as unusual:
                found = unusual.found
            else:
                if self._watch.is_active:
                    self._watch.follow(batch.tensors, outputs[0], self.program.is_multiplier)
                return _at_home(batch, outputs)
        return self.variables(batch, self.solve_eagerly(batch, warm_start, True, found))

    def solve_eagerly(
        self, batch: Batch, warm_start: Point | bool, report: bool, found: Result | None = None
    ) -> Solved:
        """Answers with their derivatives. With `report`, a failure raises or warns."""
        start = self.start(batch, warm_start)
        solved = self.solve_values(batch, start, report and self.relaxer is None, found)
        tracked = self._track(batch, solved, start)
        if self.relaxer is None or solved.failed is None:
            return tracked
        return self._relax(self.relaxer, batch, solved.values, tracked, report)

    def _track(self, batch: Batch, solved: Solved, start: Point | None) -> Solved:
        """Give the answers their derivatives, in eager code."""
        if self.backend.unrolls and batch.size:
            return self._unroll_again(batch, solved, start)
        if not torch.is_grad_enabled():
            return solved
        if solved.failed is not None:
            solved = self.attach(batch, self.without_failures(batch, solved, solved.failed))
        elif self._surrogate is not None:
            solved = self.attach(batch, solved)
        else:
            call = BackwardContext(self.backend, batch.shape), solved.point
            point = Point(*implicit.PlainSolution.apply(call, *solved.data))
            solved = Solved(solved.values, solved.data, point, solved.info, None)
        if self._watch.is_active and self._surrogate is None:
            self._watch.follow(batch.tensors, solved.point.x, (False, True))
        return solved

    def _relax(
        self, relaxer: Relaxer, batch: Batch, values: list[Tensor], solved: Solved, report: bool
    ) -> Solved:
        """Put relaxed answers in the place of failures. `values` are those of every sample."""
        assert solved.failed is not None
        chosen = relaxer.candidates(solved.info, solved.failed)
        _, data = self.with_infinite_bounds(batch, masking.replace_failed(values, ~chosen))
        relaxed = relaxer.solve(data, chosen, batch.shape)
        failed = solved.failed & ~relaxed.solved
        point = choose(relaxed.solved[:, None], relaxed.point, solved.point)
        kept = self.with_infinite_bounds(batch, masking.replace_failed(values, failed))
        solved = Solved(*kept, point, solved.info, failed, relaxed)
        if report and failed.any():
            self._report(batch, solved._replace(values=values))
        elif report:
            relaxer.report(batch, relaxed)
        return solved

    def attach(self, batch: Batch, solved: Solved) -> Solved:
        """Make the point a function of the data, under every transform."""
        data, point = solved.data, solved.point
        if self._surrogate is None or not batch.size:
            point = Point(*implicit.attach(self.backend.handle, batch.shape, *data, *point))
        else:
            point = self._surrogate.attach(data, point, solved.failed, batch.shape)
        return Solved(solved.values, data, point, solved.info, solved.failed)

    def start(self, batch: Batch, warm_start: Point | bool) -> Point | None:
        """The flat point to start from, or None if there is none that fits this batch."""
        point = self._previous if warm_start is True else warm_start
        if isinstance(point, Sequence) and isinstance(point[0], np.ndarray):  # the direct route's
            point = Point(*map(torch.from_numpy, point))
        if not isinstance(point, Point) or point.x.is_meta:
            return None
        pattern, device = self.backend.pattern, batch.device
        if (point.x.shape[-1], point.y.shape[-1]) != (pattern.n, pattern.m):
            return None
        if warm_start is not True:  # a `Solution` keeps its point in the form that pickles have
            point = pattern.rotate_point(point)
        axes = point.x.shape[:-1]
        if axes.numel() != batch.size:
            try:
                point = Point(*(part.expand(*batch.shape, -1) for part in point))
            except RuntimeError:
                return None
        flat = (part.reshape(batch.size, part.shape[-1]) for part in point)
        return Point(*(part.to(device, copy=True).contiguous() for part in flat))

    def solve_values(
        self, batch: Batch, start: Point | None, report: bool, found: Result | None = None
    ) -> Solved:
        """All that depends on the inputs' values. To a compiler or transform it is one operator.

        `found` is the backend's result, if it has been asked already and not all of it is optimal.
        """
        self._check_memory(batch)
        values, invalid = batch.flatten(), None
        if _all_finite(values):
            data = self.cone_data(batch, values)
        else:
            values, data = self.with_infinite_bounds(batch, values)
            invalid = functools.reduce(torch.logical_or, map(_not_finite, values))
        if self.policy.checks_attributes:
            self.program.check(values, batch.shape)
        measure = not report or invalid is not None  # only a `Solution` shows the residuals
        (x, y, info), optimal = (
            (found, False)
            if found
            else self.backend.solve(data, start, batch.shape, batch.rounding, measure)
        )
        if invalid is not None and invalid.any():  # it need not have reached the cone data
            info, optimal = info.clone(), False
            info[invalid.expand(batch.size), STATUS] = INVALID
        failed = None
        if not optimal and (mask := self.backend.failed(info)).any():
            x, y, failed = masking.fill(x, mask, 0), masking.fill(y, mask, 0), mask
        solved = Solved(values, data, Point(x, y), info, failed)
        if report and not optimal:
            self._report(batch, solved)
        if not (self.backend.unrolls and torch_internals.in_transform()):
            self._previous = Point(x.detach(), y.detach())
        return solved

    def cone_data(self, batch: Batch, values: list[Tensor]) -> ConeData:
        data = self.program.cone_data(values)
        if data.q.shape[0] == batch.size or any(part.shape[0] != 1 for part in data):
            return data
        return data._replace(q=data.q.repeat(batch.size, 1))  # the batch varies only a constant

    def with_infinite_bounds(
        self, batch: Batch, values: list[Tensor], x: Tensor | None = None
    ) -> tuple[list[Tensor], ConeData]:
        """Values and data in which no bound is infinite. x is the solution, if that is known."""
        infinite = self.program.infinite
        values, off = infinite.replace(values)
        data = self.cone_data(batch, values)
        if off is None or (torch_internals.is_plain() and not (off.is_meta or off.any())):
            return values, data
        if x is None or self.backend.unrolls or self._surrogate is not None:
            return values, infinite.switch_off(data, off)
        return values, infinite.move_away(data, off, x)

    def without_failures(self, batch: Batch, solved: Solved, failed: Tensor) -> Solved:
        """The same answers, on a graph that the failed samples' inputs are no part of."""
        values = masking.replace_failed(solved.values, failed)
        point = Point(*masking.replace_failed([part.detach() for part in solved.point], failed))
        return Solved(
            *self.with_infinite_bounds(batch, values, point.x), point, solved.info, failed
        )

    def variables(self, batch: Batch, solved: Solved) -> tuple[Tensor, ...]:
        flat = list(self.program.variables(*solved.point))
        if not self.backend.truncates:  # a fixed number of steps gives its iterate as it is
            for i, bounds in self.program.bounds.items():
                flat[i] = bounds.confine(flat[i], solved.values, batch.dtype)
        return _at_home(batch, self._outputs(batch, flat, solved.failed))

    def solution(self, batch: Batch, solved: Solved) -> Solution:
        values, data, point, info, failed, relaxed = solved
        pattern, fixed = self.backend.pattern, Point(point.x.detach(), point.y.detach())
        if self.backend.unrolls and self.backend.truncates:
            both = objectives(pattern, data, point)
        else:
            primal, dual = objectives(pattern, ConeData(*(p.detach() for p in data)), fixed)
            slope = implicit.envelope(self.backend.handle, *data, *point)
            both = primal + slope, dual + slope
        if relaxed is not None:  # its multipliers are not the slopes of its value
            own = objectives(pattern, data, point)[0]
            both = choose(relaxed.solved, (own, own), both)
        flat = [self.program.value(values, objective) for objective in both]
        value, bound = self._outputs(batch, flat, failed)
        value, bound, info = _at_home(batch, (value, bound, batch.unflatten(info)))
        start = Point(*map(batch.unflatten, pattern.rotate_point(fixed)))
        solution = make_solution(self.variables(batch, solved), value, bound, info, start)
        if self.relaxer is None:
            return solution
        return replace(
            solution, shift=_at_home(batch, self.relaxer.shifts(batch, relaxed, point.y))
        )

    def _check_memory(self, batch: Batch) -> None:
        if batch.size > self._small_batch:
            limits.check_batch(self.program, self.backend, batch)

    def _outputs(
        self, batch: Batch, flat: Sequence[Tensor], failed: Tensor | None
    ) -> tuple[Tensor, ...]:
        if failed is not None and self.masks:
            flat = [masking.fill(output, failed, 0) for output in flat]
        elif failed is not None:
            flat = [masking.void(output, batch.unflatten(failed)) for output in flat]
        return tuple([batch.output(output) for output in flat])

    def _report(self, batch: Batch, solved: Solved) -> None:
        info, failed = solved.info, solved.failed
        if failed is not None:
            solution = torch.no_grad()(lambda: self.solution(batch, solved))
            raise_or_warn(_describe(batch, solved, failed), failed, self.masks, solution)
        if self.backend.keeps_iterate and (early := info[:, STATUS] == UNCONVERGED).any():
            message = _describe(batch, solved, early)
            warn(SolveWarning, f"{message}\nThey give their last iterate.", early)

    def _unroll_again(self, batch: Batch, solved: Solved, start: Point | None) -> Solved:
        """If samples failed, their steps are in the graph and may hold NaN: record it afresh."""
        failed = solved.failed
        if failed is None or not solved.point.x.requires_grad:
            return solved
        solved = self.without_failures(batch, solved, failed)
        if failed.all():
            return self.attach(batch, solved)
        start = start and Point(*masking.replace_failed(start, failed))
        (x, y, info), _ = self.backend.solve(solved.data, start, batch.shape, batch.rounding)
        info = torch.where(failed[:, None], solved.info, info)
        return solved._replace(point=Point(x, y), info=info, failed=self.backend.failed(info))


def _at_home(batch: Batch, outputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return outputs if batch.home is None else tuple(devices.move(outputs, batch.home))


def _describe(batch: Batch, solved: Solved, failed: Tensor) -> str:
    info, pairs = solved.info, zip(batch.slots, solved.values, strict=True)
    names = [f"'{slot.name}'" for slot, value in pairs if _not_finite(value).any()]
    culprit = f"parameter {' or '.join(names)}" if names else "a function of the inputs"
    reasons = {
        Status.INFEASIBLE: "no point meets the constraints",
        Status.UNBOUNDED: "the objective improves without limit",
        Status.INVALID: f"{culprit} is NaN or infinite",
    }
    if len(early := info[failed & (info[:, STATUS] == UNCONVERGED)]):
        reasons[Status.UNCONVERGED] = (
            f"the relative residual is {early[:, PRIMAL_RESIDUAL:].max():.1e} after "
            f"{early[:, ITERATIONS].max():.0f} iterations; allow more iterations or time, "
            'or loosen the tolerance; backend="auto" solves the most problems'
        )
    return describe_failures(batch.unflatten(info[:, STATUS]), batch.unflatten(failed), reasons)


def _all_finite(values: list[Tensor]) -> bool:
    """One cheap pass. It may also say no to finite values whose sum overflows."""
    return all(value.is_meta or cmath.isfinite(value.detach().sum().item()) for value in values)


def _not_finite(value: Tensor) -> Tensor:
    """Which samples of an input have a NaN or infinite entry."""
    return ~value.isfinite().unsqueeze(-1).flatten(1).all(1)
