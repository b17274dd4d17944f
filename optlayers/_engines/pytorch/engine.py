"""Our methods in plain torch operations: the path for a GPU, and for unrolled gradients."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Self

import torch
from torch import Tensor

from optlayers._conic.constants import CHECK_EVERY, INVALID, OPTIMAL, STATUS
from optlayers._conic.operators import PRIVATE_FILL
from optlayers._conic.optimality import OptimalityTest, make_info
from optlayers._conic.scaled import Problem, clean, scale
from optlayers._conic.standard_form import ConeData, Pattern, Point, Result
from optlayers._engines.base import Engine, Sensitivity
from optlayers._engines.pytorch import admm, driver, gradient, normal_equations, pdg, pdhg, unrolled
from optlayers._engines.pytorch.best_iterate import BestIterate
from optlayers._engines.pytorch.method import Method, compiled
from optlayers._support.batches import choose, detach, finite, select
from optlayers._support.torch_internals import is_tracked, is_transformed, is_vmapped
from optlayers.errors import GradientWarning, name_samples, warn
from optlayers.settings import ADMM, PDG, PDHG, FirstOrder

METHODS: dict[type, Method] = {PDHG: pdhg.METHOD, ADMM: admm.METHOD, PDG: pdg.METHOD}
# A gradient counts as converged at this many times the error left in the trial perturbation.
UNROLLED_SLACK = 10
TYPICAL_STEPS = 500  # for a derivative to converge


class TorchEngine(Engine):
    def __init__(self, pattern: Pattern, settings: FirstOrder) -> None:
        super().__init__(pattern)
        methods = [METHODS[kind] for kind in type(settings).__mro__ if kind in METHODS]
        if not methods:
            raise NotImplementedError(f"{type(settings).__name__} has no entry in METHODS.")
        method = compiled(methods[0]) if settings.engine == "compiled" else methods[0]
        self.settings, self._options = settings, driver.RunOptions(method, settings.max_iterations)
        self.dtype: torch.dtype = getattr(torch, settings.precision)
        # Each batch that these samples were picked from, with the pick; the largest comes last.
        self._origins: list[tuple[Sequence[int], Tensor | slice]] = []

    def solve(self, data: ConeData, start: Point | None = None) -> Result:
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
        scaled, error = gradient.solve_kkt(problem, Point(x, y), Point(column * gx, row * gy))
        return Sensitivity(*problem.scaling.undo(scaled), error)

    def within(self, batch_shape: Sequence[int], samples: Tensor | slice = slice(None)) -> Self:
        twin = copy.copy(self)
        twin._origins = [(batch_shape, samples), *self._origins]
        return twin

    def bytes_needed(self, samples: int) -> int:
        n, m, settings = self.pattern.n, self.pattern.m, self.settings
        entries = len(self.pattern.P_rows) + len(self.pattern.A_rows)
        dense = normal_equations.fits(n, m) or isinstance(settings, ADMM)
        matrices = 4 * n * (n + m) if dense else 3 * min(n * (n + m), PRIVATE_FILL * entries)
        graph = 0
        if settings.gradient == "unrolled":  # one segment's steps; a sparse product keeps its terms
            steps = math.isqrt(CHECK_EVERY * (settings.steps or TYPICAL_STEPS))
            graph = steps * (6 * (n + m) + min(entries, 4 * (n + m)))
        return super().bytes_needed(samples) + 8 * samples * (matrices + graph)

    def _converge(self, data: ConeData, valid: Tensor, start: Point | None) -> Result:
        with torch.no_grad():
            problem = scale(self.pattern, detach(data), self.dtype)
            first = self._first_point(problem, detach(start), valid)
            best = BestIterate(first, self.settings.tolerance, self.settings.time_limit)
            if len(samples := valid[:, 0].nonzero()[:, 0]):
                driver.solve(self._options, OptimalityTest.of(problem), best, samples)
            best.info[:, STATUS].masked_fill_(~valid[:, 0], INVALID)
        point = problem.scaling.undo(best.point)
        if self.settings.gradient == "unrolled" and any(map(is_tracked, data)):
            point = self._attach_graph(point, data, problem, best)
        return Result(*point, best.info)

    def _attach_graph(
        self, point: Point, data: ConeData, problem: Problem, best: BestIterate
    ) -> Point:
        """The same point, with the unrolled derivative for the optimal samples."""
        optimal = best.info[:, STATUS] == OPTIMAL
        samples = optimal.nonzero()[:, 0]
        if len(samples) == 0:
            zero = sum(part[:, :0].sum() for part in data)
            return Point(point.x + zero, point.y + zero)
        data, scaling, solution = select((data, problem.scaling, best.point), samples)
        problem = scale(self.pattern, data, self.dtype, scaling)
        review = partial(self._review_backward, optimal)
        last, unconverged = unrolled.differentiate_at_solution(
            self._options, problem, solution, best, review
        )
        self._warn_unconverged(optimal, unconverged, "within max_iterations and time_limit")
        parts = zip(point, scaling.undo(last), strict=True)
        return Point(*(whole.index_add(0, samples, part - part.detach()) for whole, part in parts))

    def _review_backward(self, optimal: Tensor, missed: Tensor, final: bool) -> bool:
        """Whether a backward pass may end. If it must, warn of what it has missed."""
        if is_vmapped(missed):
            return True  # a vectorized backward pass cannot branch on its data
        allowed = UNROLLED_SLACK * unrolled.derivative_tolerance(self.settings.tolerance)
        if final:
            self._warn_unconverged(optimal, missed > allowed, "as the solution may not be unique")
        return not (missed > allowed).any()

    def _warn_unconverged(self, optimal: Tensor, unconverged: Tensor, reason: str) -> None:
        """Warn of some of the optimal samples."""
        if not unconverged.any():
            return
        chosen = torch.zeros_like(optimal).masked_scatter(optimal, unconverged)
        for shape, samples in self._origins:
            whole = chosen.new_zeros(math.prod(shape))
            whole[samples] = chosen
            chosen = whole.reshape(tuple(shape))
        message = (
            f"The unrolled derivative of {name_samples(chosen, chosen.shape)} has not converged, "
            f"{reason}, and may be wrong. The backend 'pdhg' solves for the derivative directly."
        )
        warn(GradientWarning, message, chosen)

    def _truncate(self, data: ConeData, valid: Tensor, start: Point | None, steps: int) -> Result:
        problem = scale(self.pattern, clean(data, valid), self.dtype, smooth=True)
        last = unrolled.take_steps(
            self._options, problem, self._first_point(problem, start, valid), steps
        )
        # A sample that overflows would put NaN into a shared gradient, so go again without it.
        overflow = valid & ~finite(*last)
        if not (last.x.is_meta or is_transformed(last.x)) and overflow.any():
            return self._truncate(data, valid & ~overflow, start, steps)
        info = self._describe_iterate(problem, last, valid)
        x, y = problem.scaling.undo(last)
        return Result(x.where(valid, 0), y.where(valid, 0), info).by(self._options.method.name)

    @torch.no_grad()
    def _describe_iterate(self, problem: Problem, last: Point, valid: Tensor) -> Tensor:
        residuals = OptimalityTest.of(detach(problem)).residuals_at(detach(last))
        return make_info(residuals, valid, self.settings.tolerance, self.settings.steps or 0)

    def _first_point(self, problem: Problem, start: Point | None, valid: Tensor) -> Point:
        origin = problem.origin(len(valid))
        if start is None:
            return origin
        usable = choose(valid & finite(*start), start, origin)
        return Point(*(part.to(self.dtype) for part in problem.scaling.apply(usable)))
