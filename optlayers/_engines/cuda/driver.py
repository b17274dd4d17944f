"""Loads and launches PTX through NVIDIA's `cuda.bindings`, in torch's context and on its stream."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from optlayers._engines.cuda import ptx

DEVICE_TYPE = "cuda"
ON_CHIP_BYTES = 48 * 1024  # what a block may have on every GPU, without asking for more


def is_installed() -> bool:
    """Whether the bindings are there. A ROCm build of torch calls its devices "cuda" too."""
    found = importlib.util.find_spec("cuda") and importlib.util.find_spec("cuda.bindings")
    return bool(found) and torch.version.hip is None


class Kernel:
    """A kernel on one device. It stays loaded for the life of the process."""

    def __init__(self, assembly: str, device: torch.device) -> None:
        self._device = device
        _call("cuInit", 0)
        # Torch keeps its memory and its streams in the device's primary context.
        self._context = _call("cuDevicePrimaryCtxRetain", _call("cuDeviceGet", device.index))
        with self._in_context():
            module = _call("cuModuleLoadData", assembly.encode() + b"\0")
            self._function = _call("cuModuleGetFunction", module, ptx.ENTRY.encode())

    def launch(self, blocks: int, threads: int, on_chip_bytes: int, arguments: tuple) -> None:
        """Queue the kernel behind torch's work so far, and return without waiting for it.

        Torch reuses freed memory only in the order of this stream, so the tensors may be dropped.
        """
        stream = torch.get_device_module(self._device).current_stream(self._device).cuda_stream
        # The driver takes an array with a pointer to each parameter, and copies them at once.
        values = np.array([word % 2**64 for word in ptx.words(arguments)], np.uint64)
        pointers = values.ctypes.data + values.itemsize * np.arange(len(values), dtype=np.uint64)
        shape = blocks, 1, 1, threads, 1, 1, on_chip_bytes
        with self._in_context():
            _call("cuLaunchKernel", self._function, *shape, stream, pointers.ctypes.data, 0)

    @contextmanager
    def _in_context(self) -> Iterator[None]:
        """Autograd's threads may have no current context, and others that of another device."""
        _call("cuCtxPushCurrent", self._context)
        try:
            yield
        finally:
            _call("cuCtxPopCurrent")


def _call(name: str, *arguments: Any) -> Any:
    """A driver function's result, if it has one. The bindings put a status before it."""
    from cuda.bindings import driver

    status, *results = getattr(driver, name)(*arguments)
    if status != driver.CUresult.CUDA_SUCCESS:
        raise RuntimeError(f"The CUDA driver's {name} failed with {status.name}.")
    return results[0] if results else None
