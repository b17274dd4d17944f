"""Keeps CVXPYLayers' graphs from a forward pass, so that a backward pass need not solve again.

An engine is told nothing of the call that a gradient belongs to, and may be given any subset of its
samples. So a sample's graph is found by the sample's data.
"""

import hashlib
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from optlayers._conic.standard_form import ConeData, Point
from optlayers._support import memory

MOST_BYTES = 2**30  # beyond this the oldest graphs go, and their samples are solved again


@dataclass(eq=False)
class Tape:
    """The graph of one call of the library. `keys` names its samples."""

    keys: list[bytes]
    outputs: Sequence[Tensor]
    leaves: Sequence[Tensor]
    size: int  # in bytes, roughly
    is_used: bool = False

    def pull_back(self, rows: list[int], cotangent: Point) -> list[Tensor]:
        """(∂q, ∂b) of some rows, from the cotangent of their (x, y)."""
        seeds = [torch.zeros_like(output) for output in self.outputs]
        for seed, part in zip(seeds, cotangent, strict=False):
            seed[rows] = part
        self.is_used = True
        gradients = torch.autograd.grad(self.outputs, self.leaves, seeds, retain_graph=True)
        return [gradient[rows] for gradient in gradients]


def keys_of(data: ConeData, batch: int) -> list[bytes]:
    """A name for each sample, which depends on nothing but its data."""
    digests = [
        [hashlib.sha256(row).digest() for row in part.contiguous().numpy(force=True)]
        for part in data
    ]
    return [b"".join(part[i % len(part)] for part in digests) for i in range(batch)]


class Tapes:
    """The graphs of an engine's latest calls."""

    def __init__(self) -> None:
        self._tapes: list[Tape] = []
        self._lock = threading.Lock()

    def keep(self, tape: Tape) -> None:
        with self._lock:
            self._tapes.append(tape)
            total = room = sum(kept.size for kept in self._tapes)
            if total > memory.NEGLIGIBLE:
                room = min(MOST_BYTES, (total + memory.available(torch.device("cpu"))) // 4)
            while total > room:
                total -= self._tapes.pop(0).size

    def drop_used(self) -> None:
        """For the start of a forward pass: in training, the last step's graphs are done with."""
        with self._lock:
            self._tapes = [tape for tape in self._tapes if not tape.is_used]

    def places(self) -> dict[bytes, tuple[Tape, int]]:
        """For each key, the latest tape that has it, and its row there."""
        with self._lock:
            return {key: (tape, row) for tape in self._tapes for row, key in enumerate(tape.keys)}
