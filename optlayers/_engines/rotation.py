"""Lets an engine that knows only ordinary second-order cones solve a program with rotated ones."""

import copy
from collections.abc import Sequence
from typing import Self

from torch import Tensor

from optlayers._conic.standard_form import ConeData, Pattern, Point, Result
from optlayers._engines.base import Attempt, Engine, Sensitivity


class RotatingEngine(Engine):
    """`inner` is an engine for `pattern.unrotated`."""

    def __init__(self, pattern: Pattern, inner: Engine) -> None:
        super().__init__(pattern)
        self.inner, self.is_strict = inner, inner.is_strict

    def solve(self, data: ConeData, start: Point | None = None) -> Result:
        rotate = self.pattern.rotate_point
        found = self.inner.solve(self.pattern.rotate_data(data), start and rotate(start))
        return found._replace(y=rotate(Point(found.x, found.y)).y)

    def solve_kkt(self, data: ConeData, point: Point, gx: Tensor, gy: Tensor) -> Sensitivity:
        rotate, data = self.pattern.rotate_point, self.pattern.rotate_data(data)
        found = self.inner.solve_kkt(data, rotate(point), *rotate(Point(gx, gy)))
        return found._replace(w=rotate(Point(found.u, found.w)).y)

    def trying(self, attempt: Attempt) -> Self:
        return self._around(self.inner.trying(attempt))

    def within(self, batch_shape: Sequence[int], samples: Tensor | slice = slice(None)) -> Self:
        return self._around(self.inner.within(batch_shape, samples))

    def without_residuals(self) -> Self:
        return self._around(self.inner.without_residuals())

    def _around(self, inner: Engine) -> Self:
        twin = copy.copy(self)
        twin.inner = inner
        return twin

    def bytes_needed(self, samples: int) -> int:
        return self.inner.bytes_needed(samples)
