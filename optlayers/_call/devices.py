"""Where a batch on an accelerator is solved, and its way to the CPU and back."""

from collections.abc import Sequence

import torch
from torch import Tensor

from optlayers._engines.backend import Backend
from optlayers._engines.choice import fuses_steps, wants_kernels
from optlayers._support.torch_internals import in_transform
from optlayers.settings import FirstOrder

CPU = torch.device("cpu")
WITHOUT_FLOAT64 = {"mps"}
SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}
# In torch operations a solve takes thousands of launches, however small it is. That can pay only
# where the CPU's kernels would need seconds, which is from about this many entries in a batch.
LARGE_BATCH = 2**25


class Placement:
    """Chooses the device that solves a batch of one backend."""

    def __init__(self, backend: Backend) -> None:
        settings, pattern = backend.settings, backend.pattern
        self._choice = settings.device if isinstance(settings, FirstOrder) else "cpu"
        self._entries = len(pattern.P_rows) + len(pattern.A_rows) + pattern.n + pattern.m
        self._has_cpu_kernels = wants_kernels(settings)
        if self._has_cpu_kernels and getattr(settings, "gradient", None) == "unrolled":
            self._choice = "cpu"  # which alone has the reverse sweep at a solution
        self._type_with_kernels = None
        if isinstance(settings, FirstOrder) and fuses_steps(pattern, settings):
            from optlayers._engines.fused import gpu  # late, as it loads Numba

            self._has_cpu_kernels = True
            self._type_with_kernels = gpu.driver.DEVICE_TYPE if gpu.suits(pattern) else None

    def __call__(self, device: torch.device, samples: int) -> torch.device:
        """The device for so many samples, whose inputs are on `device`."""
        if device.type == "meta":
            return device
        if device.type in WITHOUT_FLOAT64 and self._choice == "inputs":
            raise TypeError(
                f"A solve needs float64, which {device.type} lacks. "
                'Use device="auto" or "cpu" in the settings.'
            )
        if device.type in WITHOUT_FLOAT64 or self._choice == "cpu":
            return CPU
        if self._choice == "inputs" or device.type == self._type_with_kernels:
            return device
        return CPU if self._has_cpu_kernels and samples * self._entries < LARGE_BATCH else device


def nearest_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The dtype, or its single-precision twin on a device that has no float64."""
    return SINGLE.get(dtype, dtype) if device.type in WITHOUT_FLOAT64 else dtype


def move(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """The tensors on a device, by one copy for each dtype, since every copy makes the host wait.

    Their gradients take one copy back.
    """
    moved = [tensor.to(nearest_dtype(tensor.dtype, device)) for tensor in tensors]
    alike: dict[tuple[torch.device, torch.dtype], list[int]] = {}
    for i, tensor in enumerate(moved):
        if tensor.device != device:
            alike.setdefault((tensor.device, tensor.dtype), []).append(i)
    for places in alike.values():
        for i, tensor in zip(places, _together([moved[i] for i in places], device), strict=True):
            moved[i] = tensor
    return moved


def _together(tensors: list[Tensor], device: torch.device) -> list[Tensor]:
    if len(tensors) == 1:
        return [tensors[0].to(device)]
    joined = torch.cat([tensor.reshape(-1) for tensor in tensors]).to(device)
    parts = joined.split([tensor.numel() for tensor in tensors])
    # A view could not be changed in place, and a constant must not come to need a gradient.
    return [
        (part if old.requires_grad or in_transform() else part.detach()).view(old.shape).clone()
        for part, old in zip(parts, tensors, strict=True)
    ]
