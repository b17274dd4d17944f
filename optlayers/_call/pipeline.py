"""The steps of a call: cone data, the solve, the failure policy and derivatives."""

import cmath
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from optlayers._autograd import implicit
from optlayers._autograd.kkt_solve import BackwardContext
from optlayers._call import cancellation, devices, direct, limits, masking
from optlayers._call.advice import ZeroGradientWatch
from optlayers._call.frames import Unusual
from optlayers._call.inputs import Batch, bind
from optlayers._call.policy import Policy
from optlayers._call.relaxing import Relaxer
from optlayers._call.results import Results, Solved, at_home, not_finite
from optlayers._call.routes import Routes
from optlayers._call.warm_start import WarmStart, read_option
from optlayers._canon import Program
from optlayers._conic.constants import INVALID, STATUS
from optlayers._conic.standard_form import ConeData, Point, Result
from optlayers._engines.backend import Backend
from optlayers._support import handles, torch_internals
from optlayers._support.batches import choose
from optlayers.solution import Solution


class Pipeline:
    """The working part of a layer."""

    def __init__(self, program: Program, backend: Backend, policy: Policy) -> None:
        self.program, self.backend, self.policy = program, backend, policy
        self._surrogate = policy.derivative(backend)
        self.relaxer = Relaxer(program, backend) if policy.on_failure == "relax" else None
        self.handle = handles.register(self)
        self._small_batch = limits.small_batch(program, backend)
        self.routes = Routes(program, backend, self._surrogate is None and policy.checks_attributes)
        self._watch = ZeroGradientWatch(program)
        self.choose_device = devices.Placement(backend)
        self.results = Results(program, backend, policy.on_failure == "mask", self.relaxer)
        self.warm_start = WarmStart(backend.pattern)

    def bind(self, inputs: Sequence[Any], named: dict[str, Any]) -> Batch:
        batch = bind(self.program.parameters, inputs, named, self.choose_device)
        if not self.policy.returns_double:
            return batch
        return batch._replace(
            dtype=devices.nearest_dtype(torch.float64, batch.home or batch.device)
        )

    def call(
        self, inputs: Sequence[Any], named: dict[str, Any], option: Solution | bool | None
    ) -> tuple[Tensor, ...]:
        """The outputs of an eager call: by the direct route, unless something is unusual."""
        if not named and (route := self.routes.recall(inputs)):
            batch = route.batch_of(inputs)
        else:
            batch, route = self.routes.find(self.bind(inputs, named), inputs)
        found, warm_start = None, read_option(option)
        if route is not None:
            start = None if warm_start is False else self.warm_start.find(batch, warm_start)
            self._check_memory(batch)
            try:
                outputs = direct.call(route, batch, start, self.warm_start)
            except Unusual as unusual:
                found = unusual.found
            else:
                if self._watch.is_active:
                    self._watch.follow(batch.tensors, outputs[0], self.program.is_multiplier)
                if batch.dtype != route.dtype:
                    outputs = tuple(output.to(batch.dtype) for output in outputs)
                return at_home(batch, outputs)
        return self.results.variables(batch, self.solve_eagerly(batch, warm_start, True, found))

    def solve_eagerly(
        self, batch: Batch, warm_start: Point | bool, report: bool, found: Result | None = None
    ) -> Solved:
        """Answers with their derivatives. With `report`, a failure raises or warns."""
        start = self.warm_start.find(batch, warm_start)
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
            self.results.report(batch, solved._replace(values=values))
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
            invalid = functools.reduce(torch.logical_or, map(not_finite, values))
        if self.policy.checks_attributes:
            self.program.check(values, batch.shape)
        measure = not report or invalid is not None  # only a `Solution` shows the residuals
        (x, y, info), optimal = (
            (found, False)
            if found
            else self.backend.solve(data, start, batch.shape, batch.rounding, measure)
        )
        if not optimal and batch.rounding and not (self.backend.unrolls or self.backend.truncates):
            found = Result(x, y, info)
            x, y, info = cancellation.retry(self.program, self.backend, batch, values, data, found)
            optimal = not info[:, STATUS].any()
        if invalid is not None and invalid.any():  # it need not have reached the cone data
            info, optimal = info.clone(), False
            info[invalid.expand(batch.size), STATUS] = INVALID
        failed = None
        if not optimal and (mask := self.backend.failed(info)).any():
            x, y, failed = masking.fill(x, mask, 0), masking.fill(y, mask, 0), mask
        solved = Solved(values, data, Point(x, y), info, failed)
        if report and not optimal:
            self.results.report(batch, solved)
        if not (self.backend.unrolls and torch_internals.in_transform()):
            self.warm_start.last = Point(x.detach(), y.detach())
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

    def _check_memory(self, batch: Batch) -> None:
        if batch.size > self._small_batch:
            limits.check_batch(self.program, self.backend, batch)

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


def _all_finite(values: list[Tensor]) -> bool:
    """One cheap pass. It may also say no to finite values whose sum overflows."""
    return all(value.is_meta or cmath.isfinite(value.detach().sum().item()) for value in values)
