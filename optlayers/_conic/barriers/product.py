"""The barrier of a program's cone K, which covers all rows but the equalities."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.barriers.barrier import Barrier
from optlayers._conic.barriers.nonsymmetric import ExponentialBarrier, PowerBarrier
from optlayers._conic.barriers.symmetric import (
    NonnegativeBarrier,
    RotatedBarrier,
    SecondOrderBarrier,
    SemidefiniteBarrier,
)
from optlayers._conic.cones.kinds import Cones, Kind

_CURVED: dict[Kind, Any] = {
    Kind.SECOND_ORDER: lambda sizes, like: SecondOrderBarrier(sizes[0], like),
    Kind.SEMIDEFINITE: lambda sides, like: SemidefiniteBarrier(sides[0], like),
    Kind.EXPONENTIAL: lambda _, like: ExponentialBarrier(like),
    Kind.POWER: PowerBarrier,
}


class Barriers:
    """As a `Barrier`, on vectors of shape (batch, m), which are zero in the equalities' rows.

    Attributes:
        places: Of the entries of L, which has m rows, and no columns for the equalities.
    """

    def __init__(self, cones: Cones, like: Tensor) -> None:
        groups = list(_groups(cones, like))
        rows, columns = (
            np.concatenate([at[:, barrier.places[axis]].ravel() for barrier, at in groups])
            for axis in (0, 1)
        )
        self.places = rows, columns - cones.zero
        self._members = [(barrier, _Rows(at, like.device)) for barrier, at in groups]
        self._m = cones.rows
        self.centre = self._join([b.centre.expand(1, *at.shape) for b, at in groups])

    def dual(self, s: Tensor) -> Tensor:
        return self._join([barrier.dual(part) for barrier, part in self._each(s)])

    def factor(self, s: Tensor, y: Tensor) -> Tensor:
        return torch.cat([barrier.factor(*p).flatten(1) for barrier, *p in self._each(s, y)], 1)

    def inverse_max_step(self, v: Tensor, step: Tensor, in_dual: bool) -> Tensor:
        """The largest over all cones, as a column."""
        each = [barrier.inverse_max_step(*p, in_dual) for barrier, *p in self._each(v, step)]
        return torch.cat(each, 1).amax(1, keepdim=True)

    def _each(self, *vectors: Tensor) -> Iterator[tuple[Any, ...]]:
        """Each barrier, with its part of some vectors."""
        for barrier, rows in self._members:
            yield barrier, *(v[:, rows.index].unflatten(1, rows.shape) for v in vectors)

    def _join(self, parts: list[Tensor]) -> Tensor:
        whole = parts[0].new_zeros(len(parts[0]), self._m)
        for (_, rows), part in zip(self._members, parts, strict=True):
            whole[:, rows.index] = part.flatten(1)
        return whole


class _Rows:
    """Some rising rows, as a slice if they have no gaps."""

    def __init__(self, rows: np.ndarray, device: torch.device) -> None:
        self.shape, span = rows.shape, slice(int(rows.min()), int(rows.max()) + 1)
        has_gaps = span.stop - span.start > rows.size
        self.index = torch.as_tensor(rows.ravel(), device=device) if has_gaps else span


def _groups(cones: Cones, like: Tensor) -> Iterator[tuple[Barrier, np.ndarray]]:
    """The barrier of each kind and size of cone, with its rows as (cones, size)."""
    cones.require_only([kind.field for kind in _CURVED], "Smoothing")
    start = cones.zero + cones.nonnegative
    if cones.nonnegative:
        yield NonnegativeBarrier(like), np.arange(cones.zero, start)[:, None]
    alike: dict[tuple[Kind, int, bool], dict[int, Any]] = {}
    rotated = set(cones.rotated)
    for place, (kind, member, size) in enumerate(cones.curved()):
        alike.setdefault((kind, size, place in rotated), {})[start] = member
        start += size
    for (kind, size, is_rotated), members in alike.items():
        rows = np.array(list(members))[:, None] + np.arange(size)
        sizes = list(members.values())
        yield RotatedBarrier(size, like) if is_rotated else _CURVED[kind](sizes, like), rows
