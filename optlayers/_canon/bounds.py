"""Keeps an output exactly within the sign and the bounds that its variable declares.

A solver meets them only to its tolerance, and a weight of -1e-17 has no logarithm.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from cvxpy import Expression
from torch import Tensor

from optlayers._canon.maps import ArrayMap, Stored
from optlayers._canon.parameters import is_self_adjoint
from optlayers._canon.sources import Sources
from optlayers._canon.terms import Terms

SMALLEST_HALF = 2.0**-24  # float16's smallest normal number, 6e-5, is too far from zero for `pos`


def has_bounds(leaf: Any) -> bool:
    return bool(leaf.is_nonneg() or leaf.is_nonpos() or leaf.bounds)


def _round_up(bound: Tensor, dtype: torch.dtype) -> Tensor:
    """The least number of a dtype that is not below a bound, in double precision."""
    nearest = bound.to(dtype)
    above = torch.nextafter(nearest, torch.full_like(nearest, math.inf))
    return torch.where(nearest.double() < bound, above, nearest).double()


class Bounds:
    """The declared range of one variable. `values` are the parameters', as for a `Program`."""

    def __init__(self, leaf: Any, lower: Callable[[Expression], Terms], sources: Sources) -> None:
        def side(bound: Any, absent: float) -> ArrayMap:
            if isinstance(bound, Expression):
                terms = lower(bound)
            else:
                terms = Terms.constant(absent if bound is None else bound)
            shape = leaf.shape if terms.size != 1 else (1,) * leaf.ndim
            return ArrayMap(terms.reshape(shape), sources.starts)

        self._sides = list(map(side, leaf.bounds or (None, None), (-math.inf, math.inf)))
        self._sources = sources
        self._blocks = sources.needed(block for side in self._sides for block in side.reads)
        self.reads_inputs = bool(self._blocks)
        self._is_nonneg, self._is_nonpos = leaf.is_nonneg(), leaf.is_nonpos()
        self._is_strict = leaf.is_pos() or leaf.is_neg()
        self._is_symmetric = is_self_adjoint(leaf) or leaf.attributes["symmetric"]
        self._fixed: dict[torch.dtype, list[Stored]] = {}
        for dtype in () if self._blocks else (torch.float32, torch.float64):
            limits = self.limits([], dtype, torch.device("cpu"))
            self._fixed[dtype] = [Stored(np.asarray(limit)) for limit in limits]

    def limits(
        self, values: Sequence[Tensor], dtype: torch.dtype, device: torch.device
    ) -> tuple[Tensor, Tensor]:
        """The lower and upper limit, as doubles that a cast to `dtype` leaves as they are.

        They broadcast against (batch, *shape). Rounding is monotone, so what lies between them
        stays there when it is cast.
        """
        if dtype in self._fixed:
            return self._fixed[dtype][0].on(device), self._fixed[dtype][1].on(device)
        tensors = self._sources.evaluate(self._blocks, [v.detach() for v in values], device)
        low, high = (side(tensors, device) for side in self._sides)
        least = min(torch.finfo(dtype).tiny, SMALLEST_HALF) if self._is_strict else 0.0
        low = low.clamp(min=least) if self._is_nonneg else low
        high = high.clamp(max=0.0 - least) if self._is_nonpos else high
        if self._is_symmetric:
            low, high = torch.maximum(low, low.mT), torch.minimum(high, high.mT)
        if dtype == torch.float64:
            return low, high
        inner_low, inner_high = _round_up(low, dtype), 0.0 - _round_up(-high, dtype)
        has_room = inner_low <= inner_high  # float32 has no number in [0.1, 0.1]
        return torch.where(has_room, inner_low, low), torch.where(has_room, inner_high, high)

    def confine(self, output: Tensor, values: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
        """An output of shape (batch, *shape) moved inside, with the derivatives that it had."""
        fixed = output.detach()
        return fixed.clamp(*self.limits(values, dtype, output.device)) + (output - fixed)
