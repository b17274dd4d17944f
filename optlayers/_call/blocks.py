"""Arrays that lie end to end in one buffer, and the ways between tensors and such a buffer."""

import struct
import sys
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from optlayers._canon.parameters import SLACK, SMALL_SIDE, Screen
from optlayers._canon.runs import Runs


def bind(name: str, kept: bool, *arguments: Any) -> Callable[[], Any]:
    """A kernel of `maps.py` and its arguments. If `kept`, it is slow to make and fast to run."""
    from optlayers._engines.kernels import maps  # late, as it loads Numba

    kernel = getattr(maps, name)
    return maps.bind(kernel, *arguments) if kept else partial(kernel, *arguments)


class Blocks:
    """Arrays of some shapes, laid end to end in one buffer. A shape of None takes no room.

    Attributes:
        layout: For the kernels, each block's start, and the distance between its samples.
    """

    def __init__(
        self, shapes: Sequence[tuple[int, ...] | None], varies: Sequence[bool], batch: int
    ) -> None:
        sizes = [0 if shape is None else prod(shape) for shape in shapes]
        self.edges = np.array([0, *accumulate(sizes)])
        self.size = sum(sizes)
        self.shapes, self.varies, self.batch = shapes, varies, batch
        self.layout = np.full((len(shapes), 2), -1)
        self._parts: list[tuple[slice, tuple[int, ...]] | None] = [None] * len(shapes)
        for i, (start, shape) in enumerate(zip(self.edges.tolist(), shapes, strict=False)):
            if shape is not None:
                self.layout[i] = start, sizes[i] // batch if varies[i] else 0
                self._parts[i] = slice(start, start + sizes[i]), shape

    def split(self, buffer: Any) -> list[Any]:
        """Views of the blocks of an array or tensor."""
        return [part and buffer[part[0]].reshape(part[1]) for part in self._parts]


class Sources:
    """How the kernels read some blocks, each from the memory of its own tensor.

    A block without a dtype has no tensor. The first blocks may have `screens`, and then `sides`
    has the last axis of each.

    Attributes:
        table: A row for each block, as `kernels/maps.py` describes.
        pack: Writes the tensors' addresses into an array with one for each block.
    """

    def __init__(
        self,
        blocks: Blocks,
        dtypes: Sequence[torch.dtype | None],
        screens: Sequence[Screen] = (),
        sides: Sequence[int] = (),
    ) -> None:
        self.blocks, sizes = blocks, np.diff(blocks.edges)
        singles = sizes * [dtype == torch.float32 for dtype in dtypes]
        self.room = int(singles.sum())  # for the blocks in single precision, as doubles
        rooms = np.where(singles, np.cumsum(singles) - singles, -1)
        self.table = np.column_stack([sizes, blocks.layout[:, 1], rooms])
        # It skips the address of a block without a tensor, and stops after the last with one.
        places = "".join("P" if dtype else "8x" for dtype in dtypes).rstrip("8x")
        self.pack: Callable[..., None] = struct.Struct(places).pack_into
        limits = [screen[:2] for screen in screens]
        self.limits = np.clip(limits, -sys.float_info.max, sys.float_info.max).reshape(-1, 2)
        matrices = [
            (i, sides[i], sign) for i, screen in enumerate(screens) for sign in screen.signs
        ]
        self.matrices = np.array(matrices) if matrices else None


class Transfer:
    """A linear map from some sources to `target`. Their last block may be `constants`."""

    def __init__(
        self,
        runs: Runs,
        sources: Sources,
        to: Blocks,
        kept: bool,
        constants: np.ndarray | None = None,
    ) -> None:
        self._sources, self.target = sources, np.empty(to.size)
        self._addresses = addresses = np.zeros(len(sources.table), np.intp)
        if constants is not None:
            addresses[-1] = constants.ctypes.data
        reading = addresses, sources.table, sources.limits, np.empty(sources.room)
        self.run = bind("add_runs", kept, *reading, *runs, self.target, to.layout, to.batch)
        self._are_semidefinite = None
        if sources.matrices is not None:
            work = np.empty((SMALL_SIDE, SMALL_SIDE))
            matrices = addresses, sources.table, sources.matrices, SLACK / 2, work
            self._are_semidefinite = bind("all_semidefinite", kept, *matrices)

    def point_at(self, buffer: np.ndarray) -> None:
        """Let `run` read the blocks of a buffer of doubles, which the caller keeps alive."""
        self._addresses[:] = buffer.ctypes.data + 8 * self._sources.blocks.edges[:-1]

    def read(self, tensors: Sequence[Tensor]) -> bool | None:
        """Map some tensors, and say whether they pass their screens. None if one has no memory.

        The kernels check nothing, so each must be a plain tensor of its block's size and dtype.
        """
        if not all(map(Tensor.is_contiguous, tensors)) or any(map(Tensor.is_neg, tensors)):
            tensors = [tensor.resolve_neg().contiguous() for tensor in tensors]
        try:
            addresses = list(map(Tensor.data_ptr, tensors))
        except RuntimeError:  # a wrapper that has outlived its transform
            return None
        if 0 in addresses:
            return None
        self._sources.pack(self._addresses, 0, *addresses)
        return self.run() and (self._are_semidefinite is None or self._are_semidefinite())


class Exports:
    """Gives some blocks of a buffer of doubles as tensors, each in single or double precision.

    Autograd does not take them for views of one another. If the buffer is `kept`, they are copies.
    """

    def __init__(
        self, buffer: np.ndarray, blocks: Blocks, dtypes: dict[int, torch.dtype], kept: bool
    ) -> None:
        self._kept, self._round = kept, None
        parts = {torch.float64: blocks.split(buffer)}
        if torch.float32 in dtypes.values():
            singles = np.empty(len(buffer), np.float32)
            parts[torch.float32] = blocks.split(singles)
            self._round = bind("round_to_singles", kept, buffer, singles)
        self._arrays = [parts[dtype][block] for block, dtype in dtypes.items()]

    def __call__(self) -> list[Any]:
        if self._round:
            self._round()
        kept, wrap = self._kept, torch.from_numpy
        return [a if a is None else wrap(a.copy() if kept else a) for a in self._arrays]
