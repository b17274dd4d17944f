"""What a call gives back: outputs, a `Solution`, and the report of samples that failed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from optlayers._autograd import implicit
from optlayers._autograd.relaxation import Relaxed
from optlayers._call import devices, masking
from optlayers._call.inputs import Batch
from optlayers._call.relaxing import Relaxer
from optlayers._canon import Program
from optlayers._conic.constants import ITERATIONS, PRIMAL_RESIDUAL, STATUS, UNCONVERGED
from optlayers._conic.matvec import objectives
from optlayers._conic.standard_form import ConeData, Point
from optlayers._engines.backend import Backend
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


class Results:
    """Reads solved batches. With `masks`, a failed sample gives zeros and a warning."""

    def __init__(
        self, program: Program, backend: Backend, masks: bool, relaxer: Relaxer | None
    ) -> None:
        self.program, self.backend, self.masks, self.relaxer = program, backend, masks, relaxer

    def variables(self, batch: Batch, solved: Solved) -> tuple[Tensor, ...]:
        flat = list(self.program.variables(*solved.point))
        if not self.backend.truncates:  # a fixed number of steps gives its iterate as it is
            for i, bounds in self.program.bounds.items():
                flat[i] = bounds.confine(flat[i], solved.values, batch.dtype)
        return at_home(batch, self._outputs(batch, flat, solved.failed))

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
        value, bound, info = at_home(batch, (value, bound, batch.unflatten(info)))
        start = Point(*map(batch.unflatten, pattern.rotate_point(fixed)))
        solution = make_solution(self.variables(batch, solved), value, bound, info, start)
        if self.relaxer is None:
            return solution
        return replace(solution, shift=at_home(batch, self.relaxer.shifts(batch, relaxed, point.y)))

    def _outputs(
        self, batch: Batch, flat: Sequence[Tensor], failed: Tensor | None
    ) -> tuple[Tensor, ...]:
        if failed is not None and self.masks:
            flat = [masking.fill(output, failed, 0) for output in flat]
        elif failed is not None:
            flat = [masking.void(output, batch.unflatten(failed)) for output in flat]
        return tuple([batch.output(output) for output in flat])

    def report(self, batch: Batch, solved: Solved) -> None:
        """Raise or warn, for a batch that is not all optimal."""
        info, failed = solved.info, solved.failed
        if failed is not None:
            solution = torch.no_grad()(lambda: self.solution(batch, solved))
            raise_or_warn(_describe(batch, solved, failed), failed, self.masks, solution)
        if self.backend.keeps_iterate and (early := info[:, STATUS] == UNCONVERGED).any():
            message = _describe(batch, solved, early)
            warn(SolveWarning, f"{message}\nThey give their last iterate.", early)


def at_home(batch: Batch, outputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return outputs if batch.home is None else tuple(devices.move(outputs, batch.home))


def _describe(batch: Batch, solved: Solved, failed: Tensor) -> str:
    info, pairs = solved.info, zip(batch.slots, solved.values, strict=True)
    names = [f"'{slot.name}'" for slot, value in pairs if not_finite(value).any()]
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


def not_finite(value: Tensor) -> Tensor:
    """Which samples of an input have a NaN or infinite entry."""
    return ~value.isfinite().unsqueeze(-1).flatten(1).all(1)
