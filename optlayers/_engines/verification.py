"""Holds every engine's answers and gradients to one standard, and has what fails it repaired."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from optlayers._conic.constants import (
    DOUBTFUL,
    INFEASIBLE,
    ITERATIONS,
    KKT_AIM,
    KKT_TOLERANCE,
    METHOD,
    METHOD_CODES,
    OPTIMAL,
    RAY_MARGIN,
    SINGLE_ROUNDING,
    STATUS,
    UNBOUNDED,
    UNCONVERGED,
)
from optlayers._conic.standard_form import ConeData, Pattern, Point, Result
from optlayers._engines.base import Attempt, Engine, Sensitivity
from optlayers._engines.pieces import solve_in_pieces
from optlayers._engines.repair import Remedy, Repair
from optlayers._support.batches import norm_inf
from optlayers._support.torch_internals import has_derivative, outside_transforms, unwrapped
from optlayers.errors import GradientWarning, SolveWarning, name_samples, warn
from optlayers.settings import FINEST_TOLERANCE, PDHG, Settings

_SAME = 1e-5  # a polished answer within this fraction of the first is the same answer
_ROUGH = (
    "The solution of {} meets the tolerance only beside its largest entries, so its small ones may "
    "be wrong. The problem may be degenerate; a small quadratic term in the objective may help."
)
_log = logging.getLogger("optlayers")


class Verifier:
    """For one pattern and one set of settings. It works on the CPU, in float64.

    Args:
        make_engine: Gives our own engine on the CPU, for a pattern and some settings.
    """

    def __init__(
        self, pattern: Pattern, settings: Settings, make_engine: Callable[[Pattern, PDHG], Engine]
    ) -> None:
        self._pattern, self._make_engine = pattern, make_engine
        self._falls_back = getattr(settings, "fallback", False)
        tolerance = max(settings.tolerance, FINEST_TOLERANCE["float64"])
        if not hasattr(settings, "precision"):  # an outside solver's tolerance is only its own
            tolerance = min(tolerance, PDHG().tolerance)
        self._settings = PDHG(
            tolerance=tolerance,
            max_iterations=settings.max_iterations,
            time_limit=settings.time_limit,
        )
        self._repair = Repair(pattern, tolerance, make_engine)

    @cached_property
    def _own(self) -> Engine:
        return self._make_engine(self._pattern, self._settings)

    def answers(
        self, engine: Engine, data: ConeData, result: Result, rounding: float, deadline: float
    ) -> Result:
        """The final result, from an engine's. No sample is left `DOUBTFUL`."""
        given = result
        with outside_transforms():
            data, result = ConeData(*map(_on_cpu, data)), Result(*map(_on_cpu, result))
            if not engine.is_strict:
                result = self._polish(data, result, rounding)
        if has_derivative(given.x):
            return self._with_graph(given, result)
        if _is_single(data.b):
            rounding = max(rounding, SINGLE_ROUNDING)
        status = result.info[:, STATUS]
        doubtful, stopped = status == DOUBTFUL, (status == UNCONVERGED) & self._falls_back
        is_ray = (status == INFEASIBLE) | (status == UNBOUNDED)
        if self._pattern.cones.curved_sizes or rounding > RAY_MARGIN:
            doubtful |= is_ray
        elif is_ray.any():
            rays = Result(*(part[is_ray] for part in result))
            doubtful[is_ray] = ~self._repair.are_exact(data.take(is_ray), rays)
        if doubtful.any():
            first = Result(*(part[doubtful] for part in result))
            first.info[:, ITERATIONS] = 0
            remedies = self._remedies(rounding, deadline)
            found = self._repair.answers(data.take(doubtful), first, remedies, rounding, deadline)
            result = result.update(doubtful, found)
        if stopped.any() and time.monotonic() < deadline:
            remedies = [Remedy(partial(self._by_clarabel, deadline), is_reserve=True)]
            found = self._repair.climb(data.take(stopped), remedies, rounding, deadline)
            solved = found.info[:, STATUS] != UNCONVERGED
            stopped = stopped.masked_scatter(stopped, solved)
            result = result.update(stopped, Result(*(part[solved] for part in found)))
        if (rough := result.info[:, STATUS] == DOUBTFUL).any():
            result.info[rough, STATUS] = OPTIMAL
            warn(SolveWarning, _ROUGH.format(name_samples(rough, rough.shape)), rough)
        return Result(*(part.to(given.x.device) for part in result))

    def gradients(
        self, engine: Engine, data: ConeData, point: Point, g: Point, found: Sensitivity
    ) -> Sensitivity:
        """An engine's solution of the gradient's system, tested and if need be repaired."""
        device, data = g.x.device, ConeData(*(_on_cpu(part) for part in data))
        point, g = (Point(*(_on_cpu(part) for part in pair)) for pair in (point, g))
        u, w, error = (_on_cpu(part).clone() for part in found)
        finite = g.x.isfinite().all(1) & g.y.isfinite().all(1)

        def retry(solve: Callable[[ConeData, Point, Point], Sensitivity], bound: float) -> None:
            if (left := finite & ~(error <= bound)).any():
                again = solve(data.take(left), point.select(left), g.select(left))
                # Where nothing succeeds the first is kept, as it is the least-squares solution.
                kept = (again.error <= KKT_TOLERANCE) | ~(u[left].any(1) | w[left].any(1))
                left = left.masked_scatter(left, kept)
                u[left], w[left], error[left] = (part[kept] for part in again)

        if not engine.is_strict:
            error = self._own.verify_kkt(data, point, g, Point(u, w))
            if failed := int((finite & ~(error <= KKT_TOLERANCE)).sum()):
                _log.info("optlayers replaces %d of %d gradients by its own.", failed, len(error))
            if self._own.is_strict:
                retry(lambda data, point, g: self._own.solve_kkt(data, point, *g), KKT_TOLERANCE)
        # The inputs' dtype is not known here, but their rounding shows in A.
        rounding = SINGLE_ROUNDING if _is_single(data.A) or _is_single(data.b) else 0.0
        bound = KKT_AIM if engine.is_strict else KKT_TOLERANCE
        retry(partial(self._repair.gradients, rounding=rounding), bound)
        return Sensitivity(u.to(device), w.to(device), error.to(device))

    def _polish(self, data: ConeData, result: Result, rounding: float) -> Result:
        """Take the optimal samples of an engine without the componentwise test through it."""
        optimal = result.info[:, STATUS] == OPTIMAL
        if not optimal.any():
            return result
        first = Result(*(part[optimal] for part in result))
        if not self._own.is_strict:
            first.info[:, STATUS], first.info[:, ITERATIONS] = DOUBTFUL, 0
            return result.update(optimal, first)
        own = self._own.trying(Attempt(rounding=rounding))
        found = solve_in_pieces(own, data.take(optimal), Point(first.x, first.y))
        same = (found.info[:, STATUS] == OPTIMAL) & self._agree(
            data.take(optimal), first.x, found.x
        )
        # Users compare with that library, so they are told when the last digits are not its own.
        moved = (first.info[:, METHOD] == METHOD_CODES["cvxpylayers"]) & (
            found.info[:, ITERATIONS] > 0
        )
        first.info[moved, METHOD] = METHOD_CODES["cvxpylayers+newton"]
        found.info[same, METHOD], found.info[same, ITERATIONS] = first.info[same, METHOD], 0
        found.info[found.info[:, STATUS] == UNCONVERGED, STATUS] = DOUBTFUL
        return result.update(optimal, found)

    def _agree(self, data: ConeData, first: Tensor, second: Tensor) -> Tensor:
        """Whether two points have nearly the same value of every variable."""
        bound = max(_SAME, 1e3 * self._settings.tolerance)
        changes, sizes = (
            torch.stack(
                [part.amax(1) for part in v.abs().tensor_split(self._pattern.blocks[1:], 1)]
            )
            for v in (first - second, second)
        )
        largest, scale = sizes.amax(0), norm_inf(data.q).maximum(norm_inf(data.b))[:, 0]
        floor = largest.where(largest > 1e-12 * scale, scale)  # a solution of zero has no size
        return (changes <= bound * (sizes + 1e-2 * floor)).all(0)

    def _with_graph(self, given: Result, polished: Result) -> Result:
        """Steps that autograd has recorded cannot be repaired, so they must have been right."""
        x, y, info = (part.to(given.x.device, copy=True) for part in polished)
        optimal = given.info[:, STATUS] == OPTIMAL
        right = (info[:, STATUS] == OPTIMAL) & (info[:, ITERATIONS] == given.info[:, ITERATIONS])
        info[optimal & ~right, STATUS] = UNCONVERGED
        pairs = zip(given[:2], (x, y), strict=True)
        x, y = (old + (new - old).detach().where(right[:, None], 0) for old, new in pairs)
        return Result(x, y, info)

    def _remedies(self, rounding: float, deadline: float) -> list[Remedy]:
        """What to try on doubtful samples, from the cheapest to the most costly."""

        def solve(**options: Any) -> Callable[[ConeData], Result]:
            return lambda data: solve_in_pieces(self._own.trying(Attempt(**options)), data, None)

        allowed = max(rounding, self._settings.tolerance)
        tested = self._own.is_strict
        remedies = [
            Remedy(solve(balance=False, rounding=rounding), tested),
            # Parts of the objective may differ in size, which no change of units can undo.
            Remedy(partial(self._repair.solve_in_fitted_units, 0.03)),
            Remedy(partial(self._repair.solve_in_fitted_units, 1.0)),
            Remedy(solve(rounding=allowed), tested, shift=allowed),
            Remedy(solve(balance=False, rounding=allowed), tested),
            Remedy(solve(strict=False, patient=True, rounding=allowed), is_reserve=True),
        ]
        if self._falls_back:
            remedies.append(Remedy(partial(self._by_clarabel, deadline), is_reserve=True))
        return remedies

    def _by_clarabel(self, deadline: float, data: ConeData) -> Result:
        from optlayers._engines.external.clarabel import solve_with_clarabel

        pattern, left = self._pattern, max(deadline - time.monotonic(), 1e-9)
        settings = replace(self._settings, time_limit=left if left < math.inf else None)
        engine = (
            self._make_engine(pattern.unrotated, settings) if pattern.cones.rotated else self._own
        )
        unsolved = Result.unsolved(pattern, data.q, data.batch)
        found = solve_with_clarabel(engine, pattern.rotate_data(data), unsolved, settings)
        return found._replace(y=pattern.rotate_point(Point(found.x, found.y)).y)


def review_gradients(
    found: Sensitivity, gx: Tensor, gy: Tensor, batch_shape: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """Warn of large residuals. In `batch_shape`, a negative size marks an axis of cotangents."""
    u, w, error = found
    # An overflow upstream is not our doing, and a gradient scaler must get to see it.
    finite = gx.isfinite().all(1) & gy.isfinite().all(1)
    doubtful = finite & ~(error <= KKT_TOLERANCE)
    if doubtful.any():
        chosen = doubtful.reshape([abs(size) for size in batch_shape])
        chosen = chosen.any([axis for axis, size in enumerate(batch_shape) if size < 0])
        message = (
            f"The derivative of {name_samples(chosen, chosen.shape)} may be wrong: its linear "
            f"system has a relative residual of {error[doubtful].max():.1e}. The solution may not "
            "be unique or differentiable there; a small quadratic term in the objective may help."
        )
        warn(GradientWarning, message, chosen)
    u, w = (torch.where(finite[:, None], part.nan_to_num(0, 0, 0), math.nan) for part in (u, w))
    return u, w


def _on_cpu(tensor: Tensor) -> Tensor:
    return unwrapped(tensor).cpu().double()


def _is_single(v: Tensor) -> bool:
    """Whether v looks like float32 numbers that were cast to float64, and not like round ones."""
    return bool((v.float() == v).all() and ((v.half() != v) & (256 * v % 1 != 0)).any())
