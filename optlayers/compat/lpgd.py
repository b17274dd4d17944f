"""diffcp's "lpgd" modes, after Paulus, Martius and Musil (2024).

A cotangent (gx, gy) perturbs the problem to q + τ gx and b - τ gy, with a term ρ‖x - x*‖²/2. The
gradient is the difference quotient in τ of the Lagrangian's gradient in the data.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from optlayers._conic.matvec import data_gradients
from optlayers._conic.standard_form import ConeData, Pattern, Point
from optlayers._engines.backend import Backend
from optlayers.compat.errors import SolverError
from optlayers.errors import name_samples
from optlayers.settings import Settings

MODES = {"lpgd": (1, -1), "lpgd_right": (1, 0), "lpgd_left": (0, -1)}  # the two multiples of τ


class Perturbation(NamedTuple):
    """The two values of τ, and ρ."""

    steps: tuple[float, float]
    rho: float

    @classmethod
    def of(cls, mode: str, arguments: dict[str, Any]) -> "Perturbation":
        tau, rho = arguments.get("tau"), arguments.get("rho", 0.0)
        if tau is None or not (0 < tau < math.inf and 0 <= rho < math.inf):
            raise ValueError(
                f"mode={mode!r} needs derivative_kwargs with tau > 0 and rho >= 0, not {arguments}."
            )
        right, left = MODES[mode]
        return cls((right * float(tau), left * float(tau)), float(rho))


class LPGD:
    def __init__(self, pattern: Pattern, settings: Settings, perturbation: Perturbation) -> None:
        self.pattern, (self._steps, self._rho) = pattern, perturbation
        rows, columns = pattern.P_rows, pattern.P_columns
        absent = np.setdiff1d(np.arange(pattern.n if self._rho else 0), rows[rows == columns])
        rows, columns = np.r_[rows, absent], np.r_[columns, absent]
        self._proximal = torch.from_numpy(self._rho * (rows == columns))
        self._backend = Backend(replace(pattern, P_rows=rows, P_columns=columns), settings)

    def attach(
        self, data: ConeData, point: Point, failed: Tensor | None, batch_shape: Sequence[int]
    ) -> Point:
        return Point(*_Solution.apply(self, *data, *point))

    def pull_back(
        self, data: ConeData, point: Point, cotangents: Point, wanted: Sequence[bool]
    ) -> list[Tensor | None]:
        ends = [self._solve(data, point, cotangents, step) for step in self._steps]
        (x1, y1), (x2, y2), width = *ends, self._steps[1] - self._steps[0]
        # A difference of products is exactly the product rule at the middle.
        middle, u, w = Point((x1 + x2) / 2, (y1 + y2) / 2), (x1 - x2) / width, (y1 - y2) / width
        return list(data_gradients(self.pattern, data, middle, u, w, wanted))

    def _solve(self, data: ConeData, point: Point, cotangents: Point, step: float) -> Point:
        if step == 0:
            return point
        # A cotangent that has overflowed must show in the gradient, as loss scaling relies on it.
        gx, gy = (part.nan_to_num(0, 0, 0) for part in cotangents)
        overflow = (0 * torch.cat(cotangents, 1)).sum(1, keepdim=True)
        proximal = self._proximal.to(data.P.device)
        P = torch.nn.functional.pad(data.P, (0, len(proximal) - data.P.shape[1])) + proximal
        moved = ConeData(P, data.q + step * gx - self._rho * point.x, data.A, data.b - step * gy)
        found, _ = self._backend.solve(moved, None, (len(gx),))
        if (failed := self._backend.failed(found.info)).any():
            raise SolverError(
                f"The perturbed problem of {name_samples(failed, failed.shape)} has no solution. "
                "Try a smaller tau, or a positive rho."
            )
        return Point(found.x + overflow, found.y + overflow)


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, method: LPGD, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        ctx.method = method
        ctx.save_for_backward(*tensors)
        return tensors[4].clone(), tensors[5].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        *data, x, y = ctx.saved_tensors
        arguments = ConeData(*data), Point(x, y), Point(*cotangents), ctx.needs_input_grad[1:5]
        return None, *ctx.method.pull_back(*arguments), None, None
