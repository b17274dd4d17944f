"""The fused steps on a GPU."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.standard_form import Pattern
from optlayers._engines.cuda import driver
from optlayers._engines.cuda.entries import Variant, assembly
from optlayers._engines.fused.runners import Runner
from optlayers._engines.kernels.simd.interrupts import Interrupts
from optlayers._engines.kernels.simd.team import BLOCK_THREADS
from optlayers._engines.kernels.unrolled.group import Call, Sparsity
from optlayers._support.torch_internals import tree_map_only

# A sample has one block of threads, and a cone one thread. Torch spreads larger ones over the GPU.
MOST_ENTRIES = 2**17
LARGEST_SIDE = 16


def suits(pattern: Pattern) -> bool:
    """Whether the GPU's kernels can be had, and should take a problem of this size."""
    entries = len(pattern.P_rows) + len(pattern.A_rows) + pattern.n + pattern.m
    side = max(pattern.cones.semidefinite, default=0)
    return entries <= MOST_ENTRIES and side <= LARGEST_SIDE and driver.is_installed()


@functools.cache
def load(device: torch.device, curved: bool) -> Sequence[driver.Kernel]:
    """The forward and the backward kernel."""
    return [driver.Kernel(assembly(Variant(back, curved)), device) for back in (False, True)]


class BlockRunner(Runner):
    def __init__(self, sparsity: Sparsity, device: torch.device, kernels: Sequence[Any]) -> None:
        super().__init__(sparsity, device, width=1, members=BLOCK_THREADS)
        self._kernels = kernels
        self._on_device = tree_map_only(np.ndarray, lambda a: torch.tensor(a).to(device), sparsity)

    def __call__(self, call: Call, trail: Tensor) -> None:
        size = sum(call.room)
        on_chip = 8 * size if 8 * size <= driver.ON_CHIP_BYTES else 0
        workspace = self.nothing if on_chip else self.nothing.new_empty(call.batch * size)
        unused = Interrupts(self.nothing, self.nothing)
        arguments = call._replace(sparsity=self._on_device), trail, workspace, size, unused
        self._kernels[call.backwards].launch(call.batch, BLOCK_THREADS, on_chip, arguments)
