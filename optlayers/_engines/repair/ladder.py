"""Tries one remedy after another on doubtful samples, and tests what each gives."""

import time
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.constants import (
    DOUBTFUL,
    DUAL_RESIDUAL,
    GAP,
    INFEASIBLE,
    ITERATIONS,
    METHOD,
    METHOD_CODES,
    OPTIMAL,
    PRIMAL_RESIDUAL,
    STATUS,
    UNBOUNDED,
    UNCONVERGED,
)
from optlayers._conic.standard_form import ConeData, Pattern, Point, Result
from optlayers._engines.base import Attempt, Engine, Sensitivity
from optlayers._engines.repair import attainment, certificates, gradient, log_fit, rays, redundancy
from optlayers._engines.repair.consistency import Consistency
from optlayers._engines.repair.frame import Frame
from optlayers._engines.repair.refinement import distance, refine
from optlayers._engines.repair.structure import Structure, ratio
from optlayers.settings import PDHG

_ROUND_ITERATIONS = 2000  # for the correction in one round of refinement
_AIM = 1e-5  # the componentwise error to refine to, as a fraction of the tolerance
_GUESSES = 2  # at the rows that repeat; the first point's sizes may mislead
_FINEST = 1e-13
_FURTHEST = 100.0  # from the solution, in tolerances, for a point that could not be refined


class Remedy(NamedTuple):
    """A way to get a point or a certificate for each of some samples.

    Attributes:
        is_tested: Whether a point that it calls optimal has passed a componentwise test.
        shift: How far b may be moved first, for this remedy and the later ones, to make the
            constraints agree. It is relative to each entry.
        is_reserve: Whether a point that it calls optimal is kept, in case none can be refined.
    """

    solve: Callable[[ConeData], Result]
    is_tested: bool = False
    shift: float = 0.0
    is_reserve: bool = False


class Repair:
    """Repairs samples of one pattern, on the CPU.

    Args:
        make_engine: Gives our own engine for a pattern and some settings.
    """

    def __init__(
        self, pattern: Pattern, tolerance: float, make_engine: Callable[[Pattern, PDHG], Engine]
    ) -> None:
        self._pattern, self._make_engine = pattern, make_engine
        self._tolerance = max(tolerance, _FINEST)
        self._aim = max(_AIM * tolerance, _FINEST)

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self._pattern)

    @cached_property
    def _consistency(self) -> Consistency:
        settings, attempt = (
            PDHG(max_iterations=_ROUND_ITERATIONS, tolerance=1e-10),
            Attempt(strict=False),
        )
        return Consistency(self._pattern, lambda p: self._make_engine(p, settings).trying(attempt))

    @cached_property
    def _inner(self) -> Engine:
        """The engine for programs that are already in good units."""
        engine = self._make_engine(self._structure.pattern, PDHG(max_iterations=_ROUND_ITERATIONS))
        return engine.trying(Attempt(balance=False, is_scaled=True, strict=False))

    @np.errstate(all="ignore")
    def answers(
        self,
        data: ConeData,
        first: Result,
        remedies: list[Remedy],
        rounding: float,
        deadline: float,
    ) -> Result:
        """Mend an engine's first result, or else find another by the remedies."""

        def climb(data: ConeData, start: Result) -> Result:
            return self.climb(data, [Remedy(lambda _: start), *remedies], rounding, deadline)

        structure, final, left = (
            self._structure,
            Result(*(p.clone() for p in first)),
            torch.arange(data.batch),
        )
        for _ in range(_GUESSES):
            some, start = data.take(left), Result(*(part[left] for part in final))
            redundant, z = redundancy.find(structure, some, _joined(start), rounding, False)
            if not redundant.any():
                break
            reduced = redundancy.without(self._pattern, some, redundant)
            found = climb(reduced, Result(*self._point(z), start.info))
            found.y[redundant] = 0
            _assign(final, left, found, slice(None))
            # A ray of descent must keep the rows that were left out too, with b taken as zero.
            status = found.info[:, STATUS]
            has_x = (status == OPTIMAL) | (status == DOUBTFUL) | (status == UNBOUNDED)
            rows = some._replace(b=some.b * (status != UNBOUNDED)[:, None])
            left = left[
                has_x & redundancy.is_violated(structure, rows, redundant, found.x, rounding)
            ]
            if not len(left):
                return final
        found = climb(data.take(left), Result(*(part[left] for part in first)))
        _assign(final, left, found, slice(None))
        return final

    @np.errstate(all="ignore")
    def climb(
        self, data: ConeData, remedies: list[Remedy], rounding: float, deadline: float
    ) -> Result:
        """The first certificate that holds, or the first point that refines to rounding level.

        Failing both, a sample gets its best point if that meets the tolerance, as `DOUBTFUL` unless
        it is near the solution. Else it gets a reserve as such, if it seems to have a minimizer.
        """
        final, left = Result.unsolved(self._pattern, data.q, data.batch), torch.arange(data.batch)
        reserve = Result.unsolved(self._pattern, data.q, data.batch)
        has_run_off = torch.zeros(data.batch, dtype=torch.bool)
        for remedy in remedies:
            if remedy.shift and self._structure.linear:
                b = data.b.expand(data.batch, -1).clone()
                b[left] = self._consistency.shifted(data.take(left), remedy.shift).b
                data = data._replace(b=b)
            some = data.take(left)
            found = remedy.solve(some)
            if remedy.is_reserve:
                _assign(reserve, left, found, found.info[:, STATUS] == OPTIMAL)
            found, astray = self._confirm(some, found, remedy.is_tested, rounding, deadline)
            has_run_off[left] |= astray
            final.info[left, ITERATIONS] += found.info[:, ITERATIONS]
            found.info[:, ITERATIONS] = final.info[left, ITERATIONS]
            decided = found.info[:, STATUS] != UNCONVERGED
            better = decided | (_error(found.info) < _error(final.info[left]))
            _assign(final, left, found, better)
            left = left[~decided]
            if not len(left) or time.monotonic() > deadline:
                break
        rough = left[_error(final.info[left]) <= max(self._tolerance, rounding)]
        if len(rough):
            z = _joined(final)[rough.numpy()]
            far = distance(self._structure, data.select(rough), z, rounding)
            is_near = torch.from_numpy(far <= _FURTHEST * max(self._tolerance, rounding))
            final.info[rough, STATUS] = torch.where(is_near, OPTIMAL, DOUBTFUL).double()
        kept = (final.info[:, STATUS] == UNCONVERGED) & (reserve.info[:, STATUS] == OPTIMAL)
        reserve.info[:, STATUS], reserve.info[:, ITERATIONS] = DOUBTFUL, final.info[:, ITERATIONS]
        _assign(final, torch.arange(data.batch), reserve, kept & ~has_run_off)
        return final

    @np.errstate(all="ignore")
    def are_exact(self, data: ConeData, found: Result) -> Tensor:
        """Whether certificates hold up to rounding, as far as their linear rows show."""
        infeasible = (found.info[:, STATUS] == INFEASIBLE).numpy()
        return torch.from_numpy(rays.are_exact(self._structure, data, _joined(found), infeasible))

    def solve_in_fitted_units(self, cost_weight: float, data: ConeData) -> Result:
        structure = self._structure
        units = log_fit.fit(structure, data, data.batch, cost_weight)
        conditions = structure.scaled(structure.conditions(data, units.turn), units.unit)
        found = self._inner.solve(structure.cone_data(conditions))
        return Result(*self._point(units.restore(_joined(found))), found.info)

    def _confirm(
        self, data: ConeData, found: Result, is_tested: bool, rounding: float, deadline: float
    ) -> tuple[Result, Tensor]:
        """Test each certificate and refine each point. What does not hold is `UNCONVERGED`.

        The mask says which points have run off, as they do where there is no minimizer.
        """
        structure, z, info = self._structure, _joined(found), found.info.numpy().copy()
        status, is_ray = info[:, STATUS], np.isin(info[:, STATUS], (INFEASIBLE, UNBOUNDED))
        is_point = ~is_ray & np.isfinite(z).all(1) & (z.any(1) | (status != UNCONVERGED))
        passed = is_tested & (status == OPTIMAL)
        is_point, astray = is_point & ~passed, np.zeros(len(z), bool)
        if is_ray.any():
            some, infeasible = data.select(torch.from_numpy(is_ray)), status[is_ray] == INFEASIBLE
            is_ray[is_ray] = certificates.holds(structure, some, z[is_ray], infeasible, rounding)
        rest = ~(is_ray | passed)
        info[rest, STATUS], info[rest, PRIMAL_RESIDUAL:] = UNCONVERGED, np.inf
        if is_point.any():
            some = data.select(torch.from_numpy(is_point))
            refined = refine(
                structure, self._inner, some, z[is_point], self._aim, rounding, deadline
            )
            astray[is_point] = attainment.has_run_off(structure, some, refined.z)
            astray[is_point] |= attainment.is_adrift(structure, some, refined.z)
            refined.errors[astray[is_point]] = np.inf
            z[is_point], at = refined.z, np.flatnonzero(is_point)
            info[at, PRIMAL_RESIDUAL], info[at, DUAL_RESIDUAL] = refined.errors.T
            info[at, GAP] = self._gap(some, refined.z)
            info[at, ITERATIONS] += refined.iterations
            info[at[refined.iterations > 0], METHOD] = METHOD_CODES["repair"]
            is_refined = refined.errors.max(1) <= self._aim
            # Rounding can make a singular P indefinite, and so add stationary points far away.
            error = np.maximum(refined.errors[:, 1], rounding / 100)
            hides, is_lost = attainment.hides_objective(structure, some, refined.z, error)
            hides, is_refined = hides | is_lost, is_refined & ~is_lost
            info[at[is_refined & ~hides], STATUS] = OPTIMAL
            # A refined point may have no objective to speak of, so it is kept in case of need.
            info[at[hides], GAP] = np.where(is_refined[hides], self._tolerance, 1)
        return Result(*self._point(z), torch.from_numpy(info)), torch.from_numpy(astray)

    def _gap(self, data: ConeData, z: np.ndarray) -> np.ndarray:
        """x'Px + q'x + b'y, which is x'(Px + q + A'y) - y'(Ax - b), relative to its terms."""
        frame = Frame.at(self._structure, data, z)
        signs = np.where(np.arange(z.shape[1]) < self._structure.n, 1, -1)
        gap = abs((signs * frame.z * frame.residual).sum(1))
        return ratio(gap, (abs(frame.z) * frame.size).sum(1))

    @np.errstate(all="ignore")
    def gradients(self, data: ConeData, point: Point, g: Point, rounding: float) -> Sensitivity:
        """The gradient's system at solutions, where an engine failed to solve it accurately."""
        structure = self._structure
        redundant, z = redundancy.find(structure, data, _joined(point), rounding, True)
        if redundant.any():
            data = redundancy.without(self._pattern, data, redundant)
        uw, error = gradient.at_solution(structure, self._inner, data, z, _joined(g), self._aim)
        return Sensitivity(*self._point(uw), torch.from_numpy(error))

    def _point(self, z: np.ndarray) -> Point:
        n = self._structure.n
        return Point(*(torch.from_numpy(part.copy()) for part in (z[:, :n], z[:, n:])))


def _assign(whole: Result, places: Tensor, some: Result, chosen: Tensor | slice) -> None:
    for target, source in zip(whole, some, strict=True):
        target[places[chosen]] = source[chosen]


def _joined(point: Point | Result) -> np.ndarray:
    return torch.cat(point[:2], 1).numpy()


def _error(info: Tensor) -> Tensor:
    return info[:, PRIMAL_RESIDUAL:].amax(1)
