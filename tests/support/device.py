"""A simulated accelerator: tensors that claim a device of their own, with their data on the CPU.

As on a GPU, mixing them with CPU tensors is an error. Registering a device changes torch for the
whole process, so only the files that `run_on_device` starts may call `install`.
"""

import subprocess
import sys
import weakref
from pathlib import Path

import torch
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
NAME = "simulated"
LOG = []  # each operation that a GPU would launch: its name, "to host" or "to device"
_registrations, _storages = [], weakref.WeakSet()


def run_on_device(path, *options):
    """Run a file of tests in a process of its own."""
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(path), *options]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stdout + done.stderr


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=f"{NAME}:0", **layout
        )
        tensor.held = held
        _storages.add(held.untyped_storage())
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    def data_ptr(self):
        return self.held.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, *args, **(kwargs or {}))


def _run(operation, *args, **kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    on_host = [t for t in tensors if not isinstance(t, OnDevice) and t.dim()]
    leaves = kwargs.get("device") is not None and kwargs["device"].type == "cpu"
    if operation is aten.copy_.default and not all(isinstance(t, OnDevice) for t in tensors):
        LOG.append("to device" if isinstance(args[0], OnDevice) else "to host")
    elif on_host and "index" not in operation.__name__.split("_")[0]:
        raise RuntimeError(f"{operation} got tensors on two devices.")
    elif operation is aten._local_scalar_dense.default or (
        leaves and operation is aten._to_copy.default
    ):
        LOG.append("to host")
    elif not operation.is_view and "empty" not in operation.__name__:
        LOG.append(operation.__name__)
    if "device" in kwargs:
        kwargs["device"] = torch.device("cpu")
    held, options = tree_map_only(OnDevice, lambda tensor: tensor.held, (args, kwargs))
    result = operation(*held, **options)
    if "empty" in operation.__name__ and result.is_floating_point():
        result.fill_(torch.nan)
    if operation._schema.is_mutable and "out" not in kwargs:
        return args[0]
    inference = args[0].is_inference() if operation.is_view else torch.is_inference_mode_enabled()
    with torch.inference_mode(inference):
        return result if leaves else tree_map_only(torch.Tensor, OnDevice, result)


def allocations():
    """The address and the size of all that is allocated on the device."""
    return [(storage.data_ptr(), storage.nbytes()) for storage in _storages]


def install():
    """Register the device, and return it."""
    if not _registrations:
        _setup_privateuseone_for_python_backend(NAME)
        getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.float16]
        library = torch.library.Library("aten", "IMPL")
        ranges = aten.arange.default, aten.arange.start, aten.arange.start_step
        for factory in (aten.empty.memory_format, aten.empty_strided.default, *ranges):
            library.impl(factory, lambda *a, f=factory, **k: _run(f, *a, **k), "PrivateUse1")
        # `torch.tensor(..., device=...)` copies with subclasses switched off.
        library.impl("_copy_from", _copy_from, "PrivateUse1")
        _registrations.append(library)
    return torch.device(NAME, 0)


def _copy_from(source, target, non_blocking=False):
    return _run(aten.copy_.default, target, source)
