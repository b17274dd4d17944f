"""The CVXPYLayers library as an engine. Nothing that it returns is passed on unchecked.

Where an answer or a gradient fails our check, our own method takes over from it: that is also how
a sample without a solution gets its certificate.
"""

import math
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from diffcp import SolverError
from torch import Tensor

from optlayers._conic.cones import projection_jacobian
from optlayers._conic.constants import INVALID, KKT_TOLERANCE, STATUS, UNCONVERGED
from optlayers._conic.matvec import A_times, A_transposed_times, P_times
from optlayers._conic.scaled import clean
from optlayers._conic.standard_form import ConeData, Pattern, Point, Result
from optlayers._engines.base import Engine, Sensitivity
from optlayers._engines.external.common import Units, interruptibly, is_panic, verify_external
from optlayers._engines.external.cvxpy_model import CvxpyModel, Statement
from optlayers._support import memory
from optlayers._support.batches import divide, finite, norm_inf
from optlayers.settings import FINEST_TOLERANCE, PDHG, CVXPYLayers

# The largest system for diffcp's dense solve, which by then takes a fifth of a second a sample.
# Its iterative one is loose.
DENSE_LIMIT = 800
CLARABEL_ITERATIONS = 200  # its default; an interior-point method that needs more has stalled


class CVXPYLayersEngine(Engine):
    """Solves and differentiates with CVXPYLayers, on the CPU."""

    def __init__(
        self, pattern: Pattern, settings: CVXPYLayers, make_fallback: Callable[[PDHG], Engine]
    ) -> None:
        if pattern.cones.power:
            raise NotImplementedError(
                "The cvxpylayers backend cannot solve a problem with power cones: the library "
                'gives wrong values for them. Use backend="auto", "pdhg" or "unrolled".'
            )
        super().__init__(pattern)
        self.settings, self._make_fallback = settings, make_fallback
        self._model = model = CvxpyModel(pattern)
        what, advice = "Compiling this problem for CVXPYLayers", 'Use backend="auto" or "pdhg".'
        memory.require(model.bytes_needed, torch.device("cpu"), what, advice)
        self._layer = _compile(model.for_all()) if model.reusable else None
        self._lock = threading.Lock()  # the library keeps the sizes of a call on its layer

    @cached_property
    def _own(self) -> Engine:
        return self._own_within(None)

    def _own_within(self, seconds: float | None) -> Engine:
        tolerance = min(max(self.settings.tolerance, FINEST_TOLERANCE["float64"]), PDHG().tolerance)
        own = PDHG(
            tolerance=tolerance, max_iterations=self.settings.max_iterations, time_limit=seconds
        )
        return self._make_fallback(own)

    def solve(self, data: ConeData, start: Point | None = None) -> Result:
        pattern, device = self.pattern, data.q.device
        deadline = time.monotonic() + (self.settings.time_limit or math.inf)
        data = ConeData(*(part.cpu() for part in data))
        valid = finite(*data).expand(data.batch, 1)
        data = clean(data, valid)
        units = Units.of(pattern, data)
        samples = valid[:, 0].nonzero()[:, 0]
        found = Point(*self._run(units.express(pattern, data), None, samples, deadline))
        result = verify_external(pattern, data, units.restore(found), self.settings.tolerance)
        result = result.by("cvxpylayers")
        result.info[~valid[:, 0], STATUS] = INVALID
        rest = result.info[:, STATUS] == UNCONVERGED
        if rest.any() and (left := deadline - time.monotonic()) > 0:
            own = self._own if left == math.inf else self._own_within(left)
            again = own.solve(data.select(rest), Point(result.x[rest], result.y[rest]))
            result = result.update(rest, again)
        return Result(*(part.to(device) for part in result))

    def solve_kkt(self, data: ConeData, point: Point, gx: Tensor, gy: Tensor) -> Sensitivity:
        device = gx.device
        data, point = ConeData(*(part.cpu() for part in data)), Point(*(z.cpu() for z in point))
        gx, gy = gx.cpu(), gy.cpu()
        found = self._differentiate(data, point, gx, gy)
        if (rest := ~(found.error <= KKT_TOLERANCE)).any():
            again = self._own.solve_kkt(data.select(rest), point.select(rest), gx[rest], gy[rest])
            for whole, part in zip(found, again, strict=True):
                whole[rest] = part
        return Sensitivity(*(part.to(device) for part in found))

    def _differentiate(self, data: ConeData, point: Point, gx: Tensor, gy: Tensor) -> Sensitivity:
        """The library's u = -∂q and w = ∂b, with their residual in the KKT equations."""
        pattern, units = self.pattern, Units.of(self.pattern, data, point)
        data, at = units.express(pattern, data), Point(point.x / units.x, point.y / units.y)
        # diffcp takes a cotangent below 1e-8 for zero, so it is given one of size one.
        gx, gy = units.restore(Point(gx, gy))
        size = torch.maximum(norm_inf(gx), norm_inf(gy))
        cotangent = Point(divide(gx, size), divide(gy, size))
        samples = ((size > 0) & size.isfinite()).nonzero()[:, 0]
        dq, w = self._run(data, cotangent, samples, math.inf)
        error = _kkt_error(pattern, data, at, cotangent, -dq, w)
        return Sensitivity(*units.restore(Point(*(z * size / units.cost for z in (-dq, w)))), error)

    def _run(
        self, data: ConeData, cotangent: Point | None, samples: Tensor, deadline: float
    ) -> Sequence[Tensor]:
        """(x, y), or given their cotangent (∂q, ∂b). Zeros stand where the library has nothing."""
        results = torch.zeros_like(data.q), torch.zeros_like(data.b)
        together = torch.get_num_threads() if self._model.reusable else 1
        pieces = list(samples.split(together)) if len(samples) else []
        while pieces and (left := deadline - time.monotonic()) > 0:
            at = pieces.pop()
            given = [part[at].numpy() for part in (*data, *(cotangent or ()))]
            found = interruptibly(partial(self._try, given, left))
            if found is None and len(at) > 1:  # one sample without a solution fails them all
                pieces += at.split(1)
            for whole, part in zip(results, found or (), strict=False):
                whole[at] = part
        return results

    def _try(
        self, given: Sequence[np.ndarray], seconds: float, _: object
    ) -> Sequence[Tensor] | None:
        try:
            with self._lock, warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="diffcp|cvxpylayers")
                return self._call(given, seconds)
        except BaseException as error:
            if isinstance(error, SolverError) and "interrupted" in str(error):
                raise KeyboardInterrupt from None  # SCS takes the signal for itself
            if isinstance(error, SolverError | np.linalg.LinAlgError) or is_panic(error):
                return None
            raise

    def _call(self, given: Sequence[np.ndarray], seconds: float) -> Sequence[Tensor]:
        """One call of the library. No graph outlives it, so a gradient takes a solve of its own."""
        (P, q, A, b, *cotangent), count = given, 2 if self.pattern.m else 1
        layer = self._layer or _compile(self._model.for_one(P, A))
        values = [torch.tensor(part) for part in self._model.values(P, q, A, b)]
        leaves = [value.requires_grad_(bool(cotangent)) for value in values[:count]]
        outputs = layer(*values, solver_args=self._options(seconds, bool(cotangent)))
        if not cotangent:
            return outputs
        return torch.autograd.grad(outputs, leaves, [torch.tensor(g) for g in cotangent[:count]])

    def _options(self, seconds: float, backward: bool) -> dict[str, Any]:
        limit = self.settings.max_iterations
        options: dict[str, Any]
        if self.pattern.cones.semidefinite:  # through Clarabel, their gradients are wrong
            options = {"solve_method": "SCS", "eps": 1e-9, "max_iters": min(limit, 2**31 - 1)}
            options["time_limit_secs"] = seconds if seconds < math.inf else 0
        else:
            options = {"solve_method": "Clarabel", "max_iter": min(limit, CLARABEL_ITERATIONS)}
            options |= dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
            options["time_limit"] = seconds
        if backward:
            options["mode"] = "dense" if self._model.size <= DENSE_LIMIT else "lsqr"
        return options


def _compile(statement: Statement) -> CvxpyLayer:
    return CvxpyLayer(*statement, canon_backend="COO")


def _kkt_error(
    pattern: Pattern, data: ConeData, point: Point, cotangent: Point, u: Tensor, w: Tensor
) -> Tensor:
    """The relative residual of Pu + A'w = gx and D(Au + w - gy) = w."""
    D = projection_jacobian(pattern.cones, point.y + A_times(pattern, data.A, point.x) - data.b)
    first = P_times(pattern, data.P, u) + A_transposed_times(pattern, data.A, w) - cotangent.x
    second = D(A_times(pattern, data.A, u) + w - cotangent.y) - w
    residual, right = torch.cat([first, second], 1), torch.cat([cotangent.x, D(cotangent.y)], 1)
    return (norm_inf(residual) / norm_inf(right)).where(norm_inf(residual) != 0, 0)[:, 0]
