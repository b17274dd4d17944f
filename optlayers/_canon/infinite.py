"""Inputs that may be infinite: bounds, whose rows then hold whatever x is."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from optlayers._canon.maps import Stored, VectorMap
from optlayers._canon.parameters import Parameter
from optlayers._canon.sources import Sources
from optlayers._canon.terms import Terms
from optlayers._conic.matvec import A_times, gather
from optlayers._conic.standard_form import ConeData, Pattern
from optlayers._support.batches import norm_inf

STAND_IN = 1e100  # for infinity, which would give NaN beside the zeros of a dense map


class InfiniteBounds:
    """The entries of parameters that do nothing but loosen inequalities as they grow, or fall.

    Args:
        b: The terms of b.
        others: Those of P, q, A and the objective.
    """

    def __init__(
        self,
        pattern: Pattern,
        parameters: Sequence[Parameter],
        sources: Sources,
        b: Terms,
        others: Sequence[Terms],
    ) -> None:
        first, starts = pattern.cones.zero, sources.starts
        is_bound = (first <= b.entry) & (b.entry < first + pattern.cones.nonnegative)
        rises, falls, elsewhere = np.zeros((3, starts[-1]), bool)
        rises[b.source[b.weight > 0]] = falls[b.source[b.weight < 0]] = True
        for terms in (b.where(~is_bound), *others):
            elsewhere[terms.source] = True
        idle = np.where((rises == falls) | elsewhere, np.nan, np.where(rises, 1, -1) * STAND_IN)
        computed_from = sources.arguments()
        self._idle: dict[int, Stored] = {}  # each entry's stand-in, or NaN if it may have none
        usable = np.zeros(starts[-1], bool)
        for i, parameter in enumerate(parameters):
            own = slice(starts[i], starts[i + 1])
            is_plain = not (parameter.is_complex or parameter.is_sparse or i in computed_from)
            if is_plain and np.isfinite(idle[own]).any():
                self._idle[i], usable[own] = Stored(idle[own].reshape(parameter.shape)), True
        counted = b.where(is_bound & usable[b.source])
        self._count = VectorMap(replace(counted, weight=np.ones(len(counted))), starts)
        self._pattern = pattern

    def replace(self, values: Sequence[Tensor]) -> tuple[list[Tensor], Tensor | None]:
        """The values with stand-ins for such infinities, and a mask of the rows that are off."""
        values, infinite = list(values), {}
        for i, stored in self._idle.items():
            idle = stored.on(values[i].device)
            mask = values[i] / idle >= 1
            values[i] = torch.where(mask, idle, values[i])
            infinite[i] = mask.reshape(mask.shape[0], math.prod(mask.shape[1:])).double()
        return values, self._count(infinite, values[0].device) > 0 if infinite else None

    def switch_off(self, data: ConeData, off: Tensor) -> ConeData:
        """Make those rows 0 <= b, with a b of the size of the sample's other bounds."""
        A = torch.where(gather(off, self._pattern.A_rows), 0, data.A)
        return data._replace(A=A, b=torch.where(off, _size(data.b.detach(), off), data.b))

    def move_away(self, data: ConeData, off: Tensor, x: Tensor) -> ConeData:
        """Put those bounds beyond a known solution. Unlike `switch_off`, it keeps A shared."""
        reach = A_times(self._pattern, data.A.detach().abs(), x.abs())
        beyond = 2 * reach.where(reach > 0, _size(data.b.detach(), off))
        return data._replace(b=torch.where(off, beyond, data.b))


def _size(b: Tensor, off: Tensor) -> Tensor:
    largest = norm_inf(torch.where(off, 0, b))
    return largest.where(largest > 0, 1)
