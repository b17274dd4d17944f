"""An engine, and what surrounds its solve: pieces, second attempts and the check of gradients."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from optlayers._conic.constants import (
    KKT_TOLERANCE,
    OPTIMAL,
    STATUS,
    UNBOUNDED,
    UNCONVERGED,
)
from optlayers._conic.standard_form import ConeData, Pattern, Point, Result
from optlayers._engines.base import Engine, Sensitivity
from optlayers._support import handles, memory
from optlayers.errors import GradientWarning, name_samples, warn
from optlayers.settings import PDHG, CVXPYLayers, FirstOrder, Settings

FEW = 16  # samples; Python reads so few statuses faster than torch does
LARGEST_LANE_MATRIX = 64  # beyond this side, LAPACK finds eigenvalues faster than the kernels
PIECE_BYTES = 2**31  # a piece of this size keeps a CPU busy; a GPU takes what fits


def choose_engine(pattern: Pattern, settings: Settings, on_cpu: bool) -> Engine:
    """The engine for some settings. Each is imported when chosen, as some are slow to import."""
    if isinstance(settings, CVXPYLayers):
        from optlayers._engines.external.cvxpylayers import CVXPYLayersEngine

        return CVXPYLayersEngine(pattern, settings, partial(choose_engine, pattern, on_cpu=True))
    if on_cpu and suits_kernels(pattern, settings):
        from optlayers._engines.kernels.engine import KernelEngine

        return KernelEngine(pattern, settings)
    assert isinstance(settings, FirstOrder)
    if fuses_steps(pattern, settings):
        from optlayers._engines.fused.engine import FusedEngine

        return FusedEngine(pattern, settings)
    from optlayers._engines.pytorch.engine import TorchEngine

    return TorchEngine(pattern, settings)


def suits_kernels(pattern: Pattern, settings: Settings) -> bool:
    return wants_kernels(settings) and _fits_lanes(pattern)


def fuses_steps(pattern: Pattern, settings: FirstOrder) -> bool:
    """Whether the settings ask for a fixed number of steps that kernels can take."""
    return settings.steps is not None and _may_compile(settings) and _fits_lanes(pattern)


def _fits_lanes(pattern: Pattern) -> bool:
    return max(pattern.cones.semidefinite, default=0) <= LARGEST_LANE_MATRIX


def wants_kernels(settings: Settings) -> bool:
    """Whether the settings leave the CPU's work to compiled code."""
    return (
        isinstance(settings, FirstOrder)
        and (settings.steps, settings.gradient) == (None, "implicit")
        and _may_compile(settings)
    )


def _may_compile(settings: FirstOrder) -> bool:
    return (
        isinstance(settings, PDHG)
        and (settings.engine, settings.precision) == ("auto", "float64")
        and _numba_compiles()
    )


def _numba_compiles() -> bool:
    """Coverage and debugging set-ups set NUMBA_DISABLE_JIT, and kernels cannot run as Python."""
    import numba

    return not numba.config.DISABLE_JIT


class Backend:
    """Solves batches of one pattern under one set of settings. It keeps nothing of a call.

    Args:
        keep_iterate: An `UNCONVERGED` sample is no failure, as under a fixed number of steps.
    """

    refusal = ""  # why its solutions have no second derivative, if they have none

    def __init__(self, pattern: Pattern, settings: Settings, keep_iterate: bool = False) -> None:
        self.pattern, self.settings = pattern, settings
        own = settings if isinstance(settings, FirstOrder) else FirstOrder()
        self.unrolls = own.gradient == "unrolled"
        self.truncates = own.steps is not None
        self.keeps_iterate = keep_iterate
        self._falls_back = own.fallback
        self._engines = {True: choose_engine(pattern, settings, on_cpu=True)}
        self.handle = handles.register(self)
        # So small a batch goes straight to the CPU's engine. Autocast would touch only float32.
        self._direct = 0
        if own.precision == "float64":
            self._direct = memory.NEGLIGIBLE // max(self._engines[True].bytes_needed(1), 1)

    def engine(self, on_cpu: bool) -> Engine:
        if on_cpu not in self._engines:
            self._engines[on_cpu] = choose_engine(self.pattern, self.settings, on_cpu=on_cpu)
        return self._engines[on_cpu]

    def failed(self, info: Tensor) -> Tensor:
        """Which samples have nothing to return."""
        status = info[:, STATUS]
        if self.truncates or self.keeps_iterate:
            return (status != OPTIMAL) & (status != UNCONVERGED)
        return status != OPTIMAL

    def solve(
        self, data: ConeData, start: Point | None, batch_shape: Sequence[int], measure: bool = True
    ) -> tuple[Result, bool]:
        """The final result of a batch, and whether all of it is optimal.

        Without `measure`, a fixed number of steps may be called `UNCONVERGED` untested.
        """
        engine, limit = self.engine(data.q.is_cpu), self.settings.time_limit
        if self.truncates and not measure:
            engine = engine.without_residuals()
        if self.unrolls:
            engine = engine.within(batch_shape)
        else:
            data = ConeData(*[part.detach() if part.requires_grad else part for part in data])
        deadline = math.inf if limit is None else time.monotonic() + limit
        if data.q.is_meta:  # there are shapes but no values, so nothing can stop or fail
            blank = self._unsolved(data.q, data.batch)
            return engine.solve(data, start) if self.truncates else blank, True
        result = self._attempt(engine, data, start, deadline)
        if _all_optimal(result.info):
            return result, True
        if self.truncates:
            return result, False
        if start is not None:
            result = self._retry_cold(engine, data, result, deadline)
        result = self._fall_back(engine, data, result, deadline)
        result = self._confirm_unbounded(engine, data, result, deadline)
        return result, _all_optimal(result.info)

    def solve_kkt(
        self, data: ConeData, point: Point, gx: Tensor, gy: Tensor, batch_shape: Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        """The engine's (u, w), with a warning for the samples whose residual is large."""
        u, w, error = self._sensitivity(data, point, gx.contiguous(), gy.contiguous())
        if (error if error.shape[0] == 1 else error.max()).item() <= KKT_TOLERANCE:
            return u, w
        return _review(Sensitivity(u, w, error), gx, gy, batch_shape)

    def solve_kkt_nonzero(
        self, data: ConeData, point: Point, gx: Tensor, gy: Tensor, batch_shape: Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        """`solve_kkt` for only the samples with a right-hand side: the rest may hold anything."""
        live = (gx != 0).any(1) | (gy != 0).any(1)
        whole = Sensitivity(gx.new_zeros(gx.shape), gy.new_zeros(gy.shape), gx.new_zeros(len(gx)))
        if live.any():
            some = self._sensitivity(_select(data, live), point.select(live), gx[live], gy[live])
            for rows, part in zip(whole, some, strict=True):
                rows[live] = part.to(rows.dtype)
        return _review(whole, gx, gy, batch_shape)

    def _sensitivity(self, data: ConeData, point: Point, gx: Tensor, gy: Tensor) -> Sensitivity:
        engine = self.engine(gx.is_cpu)
        if gx.shape[0] <= self._direct and gx.is_cpu:
            return engine.solve_kkt(data, point, gx, gy)
        with torch.autocast(gx.device.type, enabled=False):
            parts = [
                engine.solve_kkt(data.select(at), point.select(at), gx[at], gy[at])
                for at in _pieces(engine, len(gx), gx.device)
            ]
        return Sensitivity(*_join(parts))

    def _attempt(
        self, engine: Engine, data: ConeData, start: Point | None, deadline: float
    ) -> Result:
        """One run of the engine over a batch, in pieces that fit."""
        batch = data.batch
        if 0 < batch <= self._direct and data.q.is_cpu:
            return engine.solve(data, start)
        parts: list[Result] = []
        with torch.autocast(data.q.device.type, enabled=False):
            for at in _pieces(engine, batch, data.q.device):
                if parts and not self.truncates and time.monotonic() > deadline:
                    parts.append(self._unsolved(data.q, batch - at.start))
                    break
                piece = engine.within((batch,), at)
                parts.append(piece.solve(data.select(at), start and start.select(at)))
        return Result(*_join(parts)) if parts else self._unsolved(data.q, 0)

    def _unsolved(self, like: Tensor, samples: int) -> Result:
        info = like.new_tensor([UNCONVERGED, 0, 0, math.inf, math.inf, math.inf])
        x, y = like.new_zeros(samples, self.pattern.n), like.new_zeros(samples, self.pattern.m)
        return Result(x, y, info.repeat(samples, 1))

    def _retry_cold(
        self, engine: Engine, data: ConeData, result: Result, deadline: float
    ) -> Result:
        again = result.info[:, STATUS] == UNCONVERGED
        if not again.any() or time.monotonic() > deadline:
            return result
        cold = self._attempt(
            engine.within(again.shape, again), _select(data, again), None, deadline
        )
        return result.update(again, cold)

    def _fall_back(self, engine: Engine, data: ConeData, result: Result, deadline: float) -> Result:
        left = deadline - time.monotonic()
        if self._falls_back and left > 0 and (result.info[:, STATUS] == UNCONVERGED).any():
            from optlayers._engines.external.clarabel import solve_with_clarabel

            settings = replace(self.settings, time_limit=left if left < math.inf else None)
            return solve_with_clarabel(engine, data, result, settings)
        return result

    def _confirm_unbounded(
        self, engine: Engine, data: ConeData, result: Result, deadline: float
    ) -> Result:
        """A ray of descent makes a sample unbounded only if it is feasible: look for a point."""
        doubtful = result.info[:, STATUS] == UNBOUNDED
        if not doubtful.any():
            return result
        engine = engine.within(doubtful.shape, doubtful)
        with torch.no_grad():
            P, q, A, b = _select(data, doubtful)
            bare = ConeData(torch.zeros_like(P[:1]), torch.zeros_like(q), A, b)
            found = self._attempt(engine, bare, None, deadline)
            found = self._fall_back(engine, bare, found, deadline)
        status = found.info[:, STATUS]
        info = result.info.clone()
        info[doubtful, STATUS] = torch.where(status == OPTIMAL, UNBOUNDED, status)
        return result._replace(info=info)


def _all_optimal(info: Tensor) -> bool:
    if info.shape[0] <= FEW:
        return all(row[STATUS] == OPTIMAL for row in info.tolist())
    return not info[:, STATUS].any()


def _pieces(engine: Engine, batch: int, device: torch.device) -> Iterator[slice]:
    size = batch
    if engine.bytes_needed(size) > memory.NEGLIGIBLE:
        room = memory.available(device) // 2
        if device.type == "cpu":  # what an engine needs at any size is not saved by cutting
            room = min(room, engine.bytes_needed(1) + PIECE_BYTES)
        while size > 1 and engine.bytes_needed(size) > room:
            size = (size + 1) // 2
    return (slice(first, first + size) for first in range(0, batch, max(size, 1)))


def _join(parts: Sequence[tuple[Tensor, ...]]) -> Sequence[Tensor]:
    return parts[0] if len(parts) == 1 else [torch.cat(rows) for rows in zip(*parts, strict=True)]


def _select(data: ConeData, chosen: Tensor) -> ConeData:
    """The samples in a mask. If all parts are shared, q says how many there are."""
    data = data.select(chosen)
    count = int(chosen.sum())
    return data if data.batch == count else data._replace(q=data.q.repeat(count, 1))


def _review(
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
