"""The gradient's linear system, for testing and refining an outside solver's solution of it."""

import torch
from torch import Tensor

from optlayers._conic.cones import projection_jacobian
from optlayers._conic.matvec import A_times, A_transposed_times, P_times
from optlayers._conic.standard_form import ConeData, Pattern, Point
from optlayers._support.batches import norm_inf


class AdjointSystem:
    """Pu + A'w = gx and D(Au + w - gy) = w, at a point."""

    def __init__(self, pattern: Pattern, data: ConeData, point: Point) -> None:
        v = point.y + A_times(pattern, data.A, point.x) - data.b
        self._pattern, self._data, self._D = pattern, data, projection_jacobian(pattern.cones, v)

    def residuals(self, u: Tensor, w: Tensor, g: Point) -> Point:
        pattern, (P, _, A, _) = self._pattern, self._data
        first = P_times(pattern, P, u) + A_transposed_times(pattern, A, w) - g.x
        return Point(first, self._D(A_times(pattern, A, u) + w - g.y) - w)

    def error(self, u: Tensor, w: Tensor, g: Point) -> Tensor:
        """The relative residual, as a column."""
        residual = norm_inf(torch.cat(self.residuals(u, w, g), 1))
        return (residual / norm_inf(torch.cat([g.x, self._D(g.y)], 1))).where(residual != 0, 0)
