"""Where a batch on an accelerator is solved, and its way to the CPU and back."""

from collections.abc import Sequence

import torch
from torch import Tensor

from optlayers._engines.backend import Backend, suits_kernels
from optlayers._support.torch_internals import in_transform
from optlayers.settings import FirstOrder

CPU = torch.device("cpu")
WITHOUT_FLOAT64 = {"mps"}
SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}
# In torch operations a solve takes thousands of launches, however small it is. That can pay only
# where the CPU's kernels would need seconds, which is from about this many entries in a batch.
LARGE_BATCH = 2**25


def working_device(backend: Backend, device: torch.device, samples: int) -> torch.device:
    """The device that solves a batch whose inputs are on `device`."""
    settings, pattern = backend.settings, backend.pattern
    if device.type == "meta":
        return device
    if not isinstance(settings, FirstOrder) or settings.device == "cpu":
        return CPU
    if device.type in WITHOUT_FLOAT64:
        if settings.device == "inputs":
            raise TypeError(
                f"A solve needs float64, which {device.type} lacks. "
                'Use device="auto" or "cpu" in the settings.'
            )
        return CPU
    if settings.device == "inputs" or not suits_kernels(pattern, settings):
        return device
    entries = len(pattern.P_rows) + len(pattern.A_rows) + pattern.n + pattern.m
    return device if samples * entries >= LARGE_BATCH else CPU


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
