"""An engine, and what surrounds its solve: pieces, second attempts and the check of gradients."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.constants import (
    KKT_AIM,
    OPTIMAL,
    SINGLE_ROUNDING,
    STATUS,
    UNBOUNDED,
    UNCONVERGED,
)
from optlayers._conic.standard_form import ConeData, Pattern, Point, Result
from optlayers._engines.base import Arrays, Attempt, BoundKKT, BoundSolve, Engine, Sensitivity
from optlayers._engines.choice import choose_engine, wants_kernels
from optlayers._engines.pieces import solve_in_pieces, solve_kkt_in_pieces
from optlayers._engines.pruning import Pruner
from optlayers._engines.verification import Verifier, review_gradients
from optlayers._support import handles, memory
from optlayers._support.torch_internals import as_list
from optlayers.settings import PDHG, FirstOrder, Settings

FEW = 16  # samples; Python reads so few statuses faster than torch does


class Backend:
    """Solves batches of one pattern under one set of settings. It keeps nothing of a call.

    Args:
        keep_iterate: An `UNCONVERGED` sample is no failure, as under a fixed number of steps.
        prunes: Whether a batch that is mostly zeros may go to a backend without those entries.
    """

    refusal = ""  # why its solutions have no second derivative, if they have none

    def __init__(
        self, pattern: Pattern, settings: Settings, keep_iterate: bool = False, prunes: bool = True
    ) -> None:
        self.pattern, self.settings = pattern, settings
        own = settings if isinstance(settings, FirstOrder) else FirstOrder()
        # Whether autograd records the solve. The kernels' reverse sweep is behind `solve_kkt`.
        self.unrolls = own.gradient == "unrolled" and not wants_kernels(settings)
        self.truncates = own.steps is not None
        self.keeps_iterate = keep_iterate
        self._verifier = Verifier(pattern, settings, self._own_engine)
        self._engines = {True: choose_engine(pattern, settings, on_cpu=True)}
        self.handle = handles.register(self)
        # So small a batch goes straight to the CPU's engine. Autocast would touch only float32.
        self._direct = 0
        if own.precision == "float64":
            self._direct = memory.NEGLIGIBLE // max(self._engines[True].bytes_needed(1), 1)
        # Up to so many samples, nothing stands between arrays and the engine.
        is_plain = self._engines[True].is_strict and settings.time_limit is None
        self._as_arrays = self._direct if is_plain else 0
        self._pruner = Pruner(pattern, lambda less: Backend(less, settings, keep_iterate, False))
        if not (prunes and wants_kernels(settings)):
            self._pruner.smallest_batch = math.inf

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
        self,
        data: ConeData,
        start: Point | None,
        batch_shape: Sequence[int],
        rounding: float = 0.0,
        measure: bool = True,
        first: Result | None = None,
    ) -> tuple[Result, bool]:
        """The final result of a batch, and whether all of it is optimal.

        Constraints that agree up to a relative error of `rounding` are solved. Without `measure`,
        a fixed number of steps may be called `UNCONVERGED` untested. `first` is the engine's
        result, if it has been asked already.
        """
        least = min(rounding, SINGLE_ROUNDING)
        result, optimal = self._solve(data, start, batch_shape, least, measure, first)
        if optimal or rounding == least or self.truncates or self.unrolls:
            return result, optimal
        # Half precision allows so large a shift that only samples which need it may have it.
        left = result.info[:, STATUS] != OPTIMAL
        again, optimal = self._solve(data.take(left), None, (int(left.sum()),), rounding)
        return result.update(left, again), optimal

    def _solve(
        self,
        data: ConeData,
        start: Point | None,
        batch_shape: Sequence[int],
        rounding: float,
        measure: bool = True,
        first: Result | None = None,
    ) -> tuple[Result, bool]:
        if pruned := self._pruned(data, data.batch):
            return pruned[0].solve(pruned[1], start, batch_shape, rounding)
        engine, limit = self.engine(data.q.is_cpu), self.settings.time_limit
        if self.truncates and not measure:
            engine = engine.without_residuals()
        if rounding:
            engine = engine.trying(Attempt(rounding=rounding))
        if self.unrolls:
            engine = engine.within(batch_shape)
        else:
            data = ConeData(*[part.detach() if part.requires_grad else part for part in data])
        deadline = math.inf if limit is None else time.monotonic() + limit
        if data.q.is_meta:  # there are shapes but no values, so nothing can stop or fail
            blank = Result.unsolved(self.pattern, data.q, data.batch)
            return engine.solve(data, start) if self.truncates else blank, True
        result = first or self._attempt(engine, data, start, deadline)
        if (engine.is_strict or self.truncates) and _all_optimal(result.info):
            return result, True
        if self.truncates:
            return result, False
        if start is not None:
            result = self._retry_cold(engine, data, result, deadline)
        result = self._verifier.answers(engine, data, result, rounding, deadline)
        result = self._confirm_unbounded(engine, data, result, rounding, deadline)
        return result, _all_optimal(result.info)

    def solve_kkt(
        self, data: ConeData, point: Point, gx: Tensor, gy: Tensor, batch_shape: Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        """The engine's (u, w), with a warning for the samples whose residual is large."""
        if pruned := self._pruned(data, len(gx)):
            return pruned[0].solve_kkt(pruned[1], point, gx, gy, batch_shape)
        g = Point(gx.contiguous(), gy.contiguous())
        engine = self.engine(gx.is_cpu)
        u, w, error = found = self._sensitivity(engine, data, point, g)
        if engine.is_strict and (error if error.shape[0] == 1 else error.max()).item() <= KKT_AIM:
            return u, w
        return review_gradients(self._verified(engine, data, point, g, found), gx, gy, batch_shape)

    def solve_kkt_nonzero(
        self, data: ConeData, point: Point, gx: Tensor, gy: Tensor, batch_shape: Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        """`solve_kkt` for only the samples with a right-hand side: the rest may hold anything."""
        if pruned := self._pruned(data, len(gx)):
            return pruned[0].solve_kkt_nonzero(pruned[1], point, gx, gy, batch_shape)
        live = (gx != 0).any(1) | (gy != 0).any(1)
        whole = Sensitivity(gx.new_zeros(gx.shape), gy.new_zeros(gy.shape), gx.new_zeros(len(gx)))
        if live.any():
            given = (
                self.engine(gx.is_cpu),
                data.take(live),
                point.select(live),
                Point(gx[live], gy[live]),
            )
            some = self._verified(*given, self._sensitivity(*given))
            for rows, part in zip(whole, some, strict=True):
                rows[live] = part.to(rows.dtype)
        return review_gradients(whole, gx, gy, batch_shape)

    def solve_arrays(
        self,
        data: Arrays,
        start: Point | None,
        batch_shape: Sequence[int],
        rounding: float,
        first: Result | None = None,
    ) -> tuple[Arrays, bool]:
        """`solve` from and to NumPy. A small batch that is optimal at once makes no tensor."""
        batch = math.prod(batch_shape)
        if pruned := self._pruner.find(data, batch):
            return pruned[0].solve_arrays(pruned[1], start, batch_shape, rounding)
        if first is None and batch <= self._as_arrays:
            found = self._engines[True].solve_arrays(
                data, start, batch, min(rounding, SINGLE_ROUNDING)
            )
            if not np.count_nonzero(found[2][:, STATUS]):
                return found, True
            first = Result(*map(torch.from_numpy, found))
        tensors = ConeData(*map(torch.from_numpy, data))
        result, optimal = self.solve(tensors, start, batch_shape, rounding, first=first)
        return [part.numpy() for part in result], optimal

    def solve_kkt_arrays(self, data: Arrays, vectors: Arrays, batch_shape: Sequence[int]) -> Arrays:
        """`solve_kkt` from and to NumPy, for the vectors x, y, gx and gy."""
        if pruned := self._pruner.find(data, len(vectors[0])):
            return pruned[0].solve_kkt_arrays(pruned[1], vectors, batch_shape)
        if len(vectors[0]) <= self._as_arrays:
            u, w, error = self._engines[True].solve_kkt_arrays(data, vectors)
            if all(residual <= KKT_AIM for residual in error.tolist()):
                return u, w
        P, q, A, b, x, y, gx, gy = map(torch.from_numpy, (*data, *vectors))
        found = self.solve_kkt(ConeData(P, q, A, b), Point(x, y), gx, gy, batch_shape)
        return [part.numpy() for part in found]

    def bind_solve(
        self, data: Arrays, point: Arrays, rounding: float, warm: bool
    ) -> BoundSolve | None:
        """The first attempt of `solve_arrays`, in place. If it fails, that takes it as `first`."""
        if not self._is_straight(len(point[0])):
            return None
        return self._engines[True].bind_solve(data, point, min(rounding, SINGLE_ROUNDING), warm)

    def bind_kkt(self, data: Arrays, vectors: Arrays) -> BoundKKT | None:
        """The first attempt of `solve_kkt_arrays`, in place, for x, y, gx, gy, u and w."""
        is_straight = self._is_straight(len(vectors[0]))
        return self._engines[True].bind_kkt(data, vectors) if is_straight else None

    def _is_straight(self, batch: int) -> bool:
        return batch <= self._as_arrays and batch < self._pruner.smallest_batch

    def _pruned(self, data: ConeData, batch: int) -> "tuple[Backend, ConeData] | None":
        if batch < self._pruner.smallest_batch or not data.q.is_cpu:
            return None
        found = self._pruner.find([part.numpy(force=True) for part in data], batch)
        return found and (found[0], ConeData(*map(torch.from_numpy, found[1])))

    def _own_engine(self, pattern: Pattern, settings: PDHG) -> Engine:
        """An engine of ours on the CPU: this backend's, if that is the same."""
        same = (
            isinstance(self.settings, PDHG) and replace(self.settings, fallback=False) == settings
        )
        return (
            self.engine(True)
            if same and pattern is self.pattern
            else choose_engine(pattern, settings, on_cpu=True)
        )

    def _sensitivity(self, engine: Engine, data: ConeData, point: Point, g: Point) -> Sensitivity:
        if g.x.shape[0] <= self._direct and g.x.is_cpu:
            return engine.solve_kkt(data, point, *g)
        return solve_kkt_in_pieces(engine, data, point, g)

    def _verified(
        self, engine: Engine, data: ConeData, point: Point, g: Point, found: Sensitivity
    ) -> Sensitivity:
        if self.truncates or (engine.is_strict and found.error.max() <= KKT_AIM):
            return found
        return self._verifier.gradients(engine, data, point, g, found)

    def _attempt(
        self, engine: Engine, data: ConeData, start: Point | None, deadline: float
    ) -> Result:
        if 0 < data.batch <= self._direct and data.q.is_cpu:
            return engine.solve(data, start)
        return solve_in_pieces(engine, data, start, math.inf if self.truncates else deadline)

    def _retry_cold(
        self, engine: Engine, data: ConeData, result: Result, deadline: float
    ) -> Result:
        again = result.info[:, STATUS] == UNCONVERGED
        if not again.any() or time.monotonic() > deadline:
            return result
        cold = self._attempt(engine.within(again.shape, again), data.take(again), None, deadline)
        return result.update(again, cold)

    def _confirm_unbounded(
        self, engine: Engine, data: ConeData, result: Result, rounding: float, deadline: float
    ) -> Result:
        """A ray of descent makes a sample unbounded only if it is feasible: look for a point."""
        doubtful = result.info[:, STATUS] == UNBOUNDED
        if not doubtful.any():
            return result
        engine = engine.within(doubtful.shape, doubtful)
        with torch.no_grad():
            P, q, A, b = data.take(doubtful)
            bare = ConeData(torch.zeros_like(P[:1]), torch.zeros_like(q), A, b)
            found = self._attempt(engine, bare, None, deadline)
            found = self._verifier.answers(engine, bare, found, rounding, deadline)
        status = found.info[:, STATUS]
        info = result.info.clone()
        info[doubtful, STATUS] = torch.where(status == OPTIMAL, UNBOUNDED, status)
        return result._replace(info=info)


def _all_optimal(info: Tensor) -> bool:
    if info.shape[0] <= FEW:
        return all(row[STATUS] == OPTIMAL for row in as_list(info))
    return not info[:, STATUS].any()
