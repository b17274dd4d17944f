"""What runs the fused steps on one kind of device."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.standard_form import Pattern
from optlayers._engines.kernels.engine import cone_layout
from optlayers._engines.kernels.unrolled import launch
from optlayers._engines.kernels.unrolled.group import Call, Common, Shared, Sparsity, Tables
from optlayers._engines.kernels.unrolled.panels import by_panels


def sparsity_of(pattern: Pattern) -> Sparsity:
    P, A = (pattern.P_rows, pattern.P_columns), (pattern.A_rows, pattern.A_columns)
    n, m, cones = int(pattern.n), int(pattern.m), cone_layout(pattern.cones)
    curved = cones._replace(zero=0, linear=0, rows=cones.rows - cones.linear)
    matrices = by_panels(*P, n), by_panels(*A, m), by_panels(*A[::-1], n)
    rows, common = zip(*matrices, strict=True)
    return Sparsity._make([*rows, Common._make(common), cones.zero, cones.linear, curved])


class Runner(ABC):
    """Runs the calls of one pattern.

    Attributes:
        width: The samples in a group.
        members: The threads that share a group.
        orders: The places of the entries of P, A and A' in row order, on the device.
    """

    def __init__(self, sparsity: Sparsity, device: torch.device, width: int, members: int) -> None:
        self.sparsity, self.device, self.width, self.members = sparsity, device, width, members
        with torch.inference_mode(False):
            self.orders = [torch.from_numpy(rows.entries).to(device) for rows in sparsity[:3]]
            self.nothing = torch.empty(0, dtype=torch.float64, device=device)

    @abstractmethod
    def __call__(self, call: Call, trail: Tensor) -> None:
        """Run a call whose tables are contiguous float64 tensors on the device."""


class LaneRunner(Runner):
    def __init__(self, sparsity: Sparsity, width: int) -> None:
        super().__init__(sparsity, torch.device("cpu"), width, members=1)

    def __call__(self, call: Call, trail: Tensor) -> None:
        arrays = call._replace(
            shared=Shared(*map(flat, call.shared)),
            tables=Tables(*map(flat, call.tables)),
            gradients=Tables(*map(flat, call.gradients)),
            end=flat(call.end),
            flaws=flat(call.flaws),
        )
        if trail.data_ptr() % (8 * self.width):  # torch aligns its own, but a hook may replace it
            trail = trail.clone()
        launch.launch(arrays, flat(trail), self.width, torch.get_num_threads())


def flat(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True).reshape(-1)
