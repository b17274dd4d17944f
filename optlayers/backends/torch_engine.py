"""Our methods in plain torch operations: the path for a GPU, and for unrolled gradients."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Self

import torch
from torch import Tensor

from optlayers.backends.engine import Engine, Sensitivity
from optlayers.backends.settings import ADMM, PDG, PDHG, FirstOrder
from optlayers.cones.cone import is_tracked, is_transformed
from optlayers.constants import CHECK_EVERY, INVALID, OPTIMAL, STATUS
from optlayers.errors import GradientWarning, name_samples, warn
from optlayers.solvers import admm, driver, kkt, normal, pdg, pdhg, unrolled
from optlayers.solvers.batches import choose, detach, finite, select
from optlayers.solvers.ledger import Ledger
from optlayers.solvers.method import compiled
from optlayers.solvers.operators import PRIVATE_FILL
from optlayers.solvers.optimality import Yardstick, evidence_of
from optlayers.solvers.problem import Problem, clean, scale
from optlayers.standard_form import ConeData, Outcome, Pattern, Point

METHODS = {PDHG: pdhg.METHOD, ADMM: admm.METHOD, PDG: pdg.METHOD}
# A cotangent may die away this many times less than the trial perturbation and still pass.
UNROLLED_SLACK = 10
TYPICAL_STEPS = 500  # for a derivative to converge


class TorchEngine(Engine):
    def __init__(self, pattern: Pattern, settings: FirstOrder) -> None:
        super().__init__(pattern)
        self.settings = settings
        self.dtype: torch.dtype = getattr(torch, settings.precision)
        # Each batch that these samples were picked from, with the pick; the largest comes last.
        self._origins: list[tuple[Sequence[int], Tensor | slice]] = []

    def solve(self, data: ConeData, start: Point | None = None) -> Outcome:
        if self.settings.gradient == "implicit":
            data, start = detach((data, start))
        valid = finite(*data).expand(data.batch, 1)
        if self.settings.steps is not None:
            tracked = any(map(is_tracked, (*data, *(start or ()))))
            with torch.set_grad_enabled(tracked and torch.is_grad_enabled()):
                return self._truncate(data, valid, start, self.settings.steps)
        return self._converge(clean(data, valid), valid, start)

    @torch.no_grad()
    def solve_kkt(self, data: ConeData, point: Point, gx: Tensor, gy: Tensor) -> Sensitivity:
        problem = scale(self.pattern, clean(data, finite(*data)))
        row, column = problem.scaling
        x, y = (part.expand(len(gx), -1) for part in problem.scaling.apply(point))
        scaled, error = kkt.solve_kkt(problem, Point(x, y), Point(column * gx, row * gy))
        return Sensitivity(*problem.scaling.undo(scaled), error)

    def within(self, batch_shape: Sequence[int], samples: Tensor | slice = slice(None)) -> Self:
        twin = copy.copy(self)
        twin._origins = [(batch_shape, samples), *self._origins]
        return twin

    def bytes_needed(self, samples: int) -> int:
        n, m, settings = self.pattern.n, self.pattern.m, self.settings
        entries = len(self.pattern.P_rows) + len(self.pattern.A_rows)
        dense = normal.fits(n, m) or isinstance(settings, ADMM)
        matrices = 4 * n * (n + m) if dense else 3 * min(n * (n + m), PRIVATE_FILL * entries)
        graph = 0
        if settings.gradient == "unrolled":  # one segment's steps; a sparse product keeps its terms
            steps = math.isqrt(CHECK_EVERY * (settings.steps or TYPICAL_STEPS))
            graph = steps * (6 * (n + m) + min(entries, 4 * (n + m)))
        return super().bytes_needed(samples) + 8 * samples * (matrices + graph)

    @property
    def _plan(self) -> driver.Plan:
        settings = self.settings
        method = next(method for kind, method in METHODS.items() if isinstance(settings, kind))
        if settings.engine == "compiled":
            method = compiled(method)
        return driver.Plan(method, settings.max_iterations, finish=isinstance(settings, PDHG))

    def _converge(self, data: ConeData, valid: Tensor, start: Point | None) -> Outcome:
        with torch.no_grad():
            problem = scale(self.pattern, detach(data), self.dtype)
            first = self._first_point(problem, detach(start), valid)
            ledger = Ledger(first, self.settings.tolerance, self.settings.time_limit)
            if len(samples := valid[:, 0].nonzero()[:, 0]):
                driver.solve(self._plan, Yardstick.of(problem), ledger, samples)
            ledger.evidence[:, STATUS].masked_fill_(~valid[:, 0], INVALID)
        point = problem.scaling.undo(ledger.point)
        if self.settings.gradient == "unrolled" and any(map(is_tracked, data)):
            point = self._attach_graph(point, data, problem, ledger)
        return Outcome(*point, ledger.evidence)

    def _attach_graph(
        self, point: Point, data: ConeData, problem: Problem, ledger: Ledger
    ) -> Point:
        """The same point, with the unrolled derivative for the optimal samples."""
        optimal = ledger.evidence[:, STATUS] == OPTIMAL
        samples = optimal.nonzero()[:, 0]
        if len(samples) == 0:
            zero = sum(part[:, :0].sum() for part in data)
            return Point(point.x + zero, point.y + zero)
        data, scaling, solution = select((data, problem.scaling, ledger.point), samples)
        problem = scale(self.pattern, data, self.dtype, scaling)
        review = partial(self._review_backward, optimal)
        last, unsettled = unrolled.settle(self._plan, problem, solution, ledger, review)
        self._warn_unsettled(optimal, unsettled, "within max_iterations and time_limit")
        parts = zip(point, scaling.undo(last), strict=True)
        return Point(*(whole.index_add(0, samples, part - part.detach()) for whole, part in parts))

    def _review_backward(self, optimal: Tensor, missed: Tensor, final: bool) -> bool:
        """Whether a backward pass may end. If it must, warn of what it has missed."""
        functorch = torch._C._functorch
        if functorch.is_batchedtensor(missed) or functorch.is_legacy_batchedtensor(missed):
            return True  # a vectorized backward pass cannot branch on its data
        allowed = UNROLLED_SLACK * unrolled.derivative_tolerance(self.settings.tolerance)
        if final:
            self._warn_unsettled(optimal, missed > allowed, "as the solution may not be unique")
        return not (missed > allowed).any()

    def _warn_unsettled(self, optimal: Tensor, unsettled: Tensor, reason: str) -> None:
        """Warn of some of the optimal samples."""
        if not unsettled.any():
            return
        chosen = torch.zeros_like(optimal).masked_scatter(optimal, unsettled)
        for shape, samples in self._origins:
            whole = chosen.new_zeros(math.prod(shape))
            whole[samples] = chosen
            chosen = whole.reshape(tuple(shape))
        message = (
            f"The unrolled derivative of {name_samples(chosen, chosen.shape)} has not converged, "
            f"{reason}, and may be wrong. The backend 'pdhg' solves for the derivative directly."
        )
        warn(GradientWarning, message, chosen)

    def _truncate(self, data: ConeData, valid: Tensor, start: Point | None, steps: int) -> Outcome:
        problem = scale(self.pattern, clean(data, valid), self.dtype, smooth=True)
        last = unrolled.take_steps(
            self._plan, problem, self._first_point(problem, start, valid), steps
        )
        # A sample that overflows would put NaN into a shared gradient, so go again without it.
        overflow = valid & ~finite(*last)
        if not (last.x.is_meta or is_transformed(last.x)) and overflow.any():
            return self._truncate(data, valid & ~overflow, start, steps)
        with torch.no_grad():
            residuals = Yardstick.of(detach(problem)).judge(detach(last))
            evidence = evidence_of(residuals, valid, self.settings.tolerance, steps)
        x, y = problem.scaling.undo(last)
        return Outcome(x.where(valid, 0), y.where(valid, 0), evidence)

    def _first_point(self, problem: Problem, start: Point | None, valid: Tensor) -> Point:
        origin = problem.origin(len(valid))
        if start is None:
            return origin
        usable = choose(valid & finite(*start), start, origin)
        return Point(*(part.to(self.dtype) for part in problem.scaling.apply(usable)))
