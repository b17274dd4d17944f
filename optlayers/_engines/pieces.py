"""Cuts a batch into pieces whose working memory fits."""

import math
import time
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from optlayers._conic.standard_form import ConeData, Point, Result
from optlayers._engines.base import Engine, Sensitivity
from optlayers._support import memory

PIECE_BYTES = 2**31  # a piece of this size keeps a CPU busy; a GPU takes what fits


def solve_in_pieces(
    engine: Engine, data: ConeData, start: Point | None, deadline: float = math.inf
) -> Result:
    """One run of an engine over a batch. No piece but the first starts after the deadline."""
    parts: list[Result] = []
    with torch.autocast(data.q.device.type, enabled=False):
        for at in _pieces(engine, data.batch, data.q.device):
            if parts and time.monotonic() > deadline:
                parts.append(Result.unsolved(engine.pattern, data.q, data.batch - at.start))
                break
            piece = engine.within((data.batch,), at)
            parts.append(piece.solve(data.select(at), start and start.select(at)))
    return Result(*_join(parts)) if parts else Result.unsolved(engine.pattern, data.q, 0)


def solve_kkt_in_pieces(engine: Engine, data: ConeData, point: Point, g: Point) -> Sensitivity:
    with torch.autocast(g.x.device.type, enabled=False):
        parts = [
            engine.solve_kkt(data.select(at), point.select(at), *g.select(at))
            for at in _pieces(engine, len(g.x), g.x.device)
        ]
    return Sensitivity(*_join(parts))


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
