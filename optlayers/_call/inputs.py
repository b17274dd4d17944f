"""A call's inputs as one flat batch in double precision, and its outputs back again."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from optlayers._call import devices
from optlayers._call.advice import warn_of_stray_axis
from optlayers._canon.parameters import Parameter
from optlayers._support import memory

PYTHON_DATA = (int, float, complex, list, tuple)
REAL_PART = {
    torch.complex32: torch.float16,
    torch.complex64: torch.float32,
    torch.complex128: torch.float64,
}
# A few operations before the layer, such as a softmax, leave a few units in the last place.
ROUNDING = {
    dtype: 4 * torch.finfo(dtype).eps
    for dtype in (torch.float16, torch.bfloat16, torch.float32, torch.complex64)
}


class Packed(NamedTuple):
    """Stands for a sparse parameter whose input is down to its stored entries."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool

    @classmethod
    def of(cls, parameter: Parameter) -> "Packed":
        return cls(parameter.name, (parameter.entries,), parameter.is_complex)


Slot = Parameter | Packed
Chooser = Callable[[torch.device, int], torch.device]


def double(slot: Slot) -> torch.dtype:
    return torch.complex128 if slot.is_complex else torch.float64


class Batch(NamedTuple):
    """Checked inputs, one tensor a parameter, with their batch shape and the outputs' dtype.

    `rounding` is the relative error that they may have from their dtypes, beyond that of float64.
    `home` is the inputs' device, if the tensors have left it for the CPU.
    """

    slots: Sequence[Slot]
    tensors: list[Tensor]
    shape: tuple[int, ...]
    size: int
    dtype: torch.dtype
    rounding: float = 0.0
    home: torch.device | None = None

    @property
    def device(self) -> torch.device:
        return self.tensors[0].device if self.tensors else torch.device("cpu")

    def flatten(self) -> list[Tensor]:
        """Double-precision values of shape (size, *slot.shape), or (1, *slot.shape) if shared."""
        values = []
        for value, slot in zip(self.tensors, self.slots, strict=True):
            dtype = double(slot)
            if value.dtype != dtype:
                value = value.to(dtype)
            axes = value.dim() - len(slot.shape)
            if axes == 0:
                value = value.unsqueeze(0)
            elif len(self.shape) > 1:
                if prod(value.shape[:axes]) != 1:
                    value = value.expand(*self.shape, *slot.shape)
                value = value.flatten(0, -1 - len(slot.shape))
            values.append(value)
        return values

    def unflatten(self, flat: Tensor) -> Tensor:
        """Give a tensor of shape (size, ...) the batch's axes."""
        return flat if len(self.shape) == 1 else flat.reshape(self.shape + tuple(flat.shape[1:]))

    def output(self, flat: Tensor) -> Tensor:
        """Give a tensor of shape (size, ...) the batch's axes and precision."""
        dtype = self.dtype
        if flat.is_complex():
            dtype = torch.complex128 if dtype == torch.float64 else torch.complex64
        return self.unflatten(flat if flat.dtype == dtype else flat.to(dtype))


def bind(
    slots: Sequence[Slot],
    inputs: Sequence[Any],
    named: dict[str, Any],
    choose_device: Chooser | None = None,
) -> Batch:
    """Match inputs with parameters, and check their types, shapes and devices.

    `choose_device(device, samples)` may send a batch that is not on the CPU there.
    """
    if named or len(inputs) != len(slots):
        inputs = _in_order(slots, inputs, named)
    slots, tensors, dtype, mixed = list(slots), [], None, False
    shape: tuple[int, ...] = ()
    rounded = []
    for i, value in enumerate(inputs):
        slot = slots[i]
        tensor = value if isinstance(value, Tensor) else to_tensor(value, slot)
        if tensor.layout != torch.strided:
            tensor, slot = _from_sparse(tensor, slot)
            slots[i] = slot
        # Python's numbers and lists have no precision of their own, as in torch.
        if tensor.dtype != dtype and not isinstance(value, PYTHON_DATA):
            dtype = _promote(dtype, tensor.dtype)
        if tensor.is_complex() and not slot.is_complex:
            raise TypeError(f"Parameter '{slot.name}' is real, but its input is complex.")
        leading = _batch_axes(tensor, slot)
        if isinstance(slot, Parameter) and slot.attributes and (unit := _coarse_rounding(tensor)):
            rounded.append((i, slot, unit))
        tensors.append(tensor)
        if leading and leading != shape:
            shape = _broadcast(shape, leading, slots, tensors) if shape else leading
        mixed = mixed or not tensor.is_cpu
    if len(shape) > 1 and not torch.compiler.is_compiling():  # its operator binds them again
        warn_of_stray_axis([slot.name for slot in slots], list(map(_batch_axes, tensors, slots)))
    rounding = max([0.0, *[ROUNDING.get(tensor.dtype, 0.0) for tensor in tensors]])
    batch = Batch(slots, tensors, shape, prod(shape), dtype or torch.get_default_dtype(), rounding)
    if mixed:
        home = _common_device(slots, inputs, tensors)
        device = choose_device(home, batch.size) if choose_device else home
        dtype = devices.nearest_dtype(batch.dtype, home)
        moved = list(devices.move(tensors, device))
        batch = batch._replace(tensors=moved, dtype=dtype, home=None if device == home else home)
    for i, parameter, unit in rounded:
        batch.tensors[i] = parameter.undo_rounding(batch.tensors[i].to(double(parameter)), unit)
    return batch


def _coarse_rounding(tensor: Tensor) -> float:
    """The rounding unit of a tensor that is in half precision, or may have been; otherwise zero."""
    dtype, device = tensor.dtype, tensor.device.type
    if (
        dtype == torch.float32
        and device in ("cpu", "cuda", "mps", "xpu")
        and torch.is_autocast_enabled(device)
    ):
        dtype = torch.get_autocast_dtype(device)  # adding float32 to its results gives float32
    return torch.finfo(dtype).eps if dtype in (torch.float16, torch.bfloat16) else 0.0


def _in_order(slots: Sequence[Slot], inputs: Sequence[Any], named: dict[str, Any]) -> list[Any]:
    names = [slot.name for slot in slots]
    takes = f"The layer takes {len(names)} input{'s' * (len(names) != 1)} ({', '.join(names)})"
    for name in named:
        if name not in names:
            raise TypeError(f"{takes}; it has no parameter named '{name}'.")
        if names.count(name) > 1:
            raise TypeError(f"Several parameters are named '{name}': pass them by position.")
        if name in names[: len(inputs)]:
            raise TypeError(f"Parameter '{name}' was given both by position and by name.")
    missing = [name for name in names[len(inputs) :] if name not in named]
    if missing or len(inputs) > len(names):
        detail = f"; missing: {', '.join(missing)}" if missing else ""
        if "warm_start" in missing:
            detail += " (the name is also an option's, so pass that input by position)"
        raise ValueError(f"{takes}, but got {len(inputs) + len(named)}{detail}.")
    return [*inputs, *(named[name] for name in names[len(inputs) :])]


def to_tensor(value: Any, slot: Slot) -> Tensor:
    """A number, list, array or SciPy matrix as a tensor."""
    if isinstance(value, int | float):
        return torch.scalar_tensor(value, dtype=torch.float64, device="cpu")
    if not isinstance(value, np.ndarray) and scipy.sparse.issparse(value):
        entries = value.tocoo()
        places = torch.from_numpy(np.stack(entries.coords))
        return torch.sparse_coo_tensor(
            places, entries.data, value.shape, device="cpu", check_invariants=True
        )
    if _holds_tensor(value):  # converting it would cut the graph without a word
        raise TypeError(f"Parameter '{slot.name}' got a list of tensors: use torch.stack.")
    if np.ma.is_masked(value):  # converting it would use the numbers under the mask
        raise ValueError(f"Parameter '{slot.name}' has masked entries: fill them in first.")
    try:
        # A copy, since torch takes no negative strides and autograd must see no later change.
        array = np.array(value, order="C")
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"Parameter '{slot.name}' takes a tensor, an array of numbers or a number, "
            f"and torch cannot read this {type(value).__name__}."
        ) from error


def _from_sparse(tensor: Tensor, slot: Slot) -> tuple[Tensor, Slot]:
    _batch_axes(tensor, slot)
    if isinstance(slot, Parameter) and slot.is_sparse:
        return slot.gather(tensor), Packed.of(slot)
    needed = tensor.numel() * tensor.element_size()
    advice = "Declare its pattern, with cp.Parameter(shape, sparsity=...)."
    memory.require(needed, tensor.device, f"Parameter '{slot.name}', being dense,", advice)
    return tensor.to_dense(masked_grad=False), slot


def _holds_tensor(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_tensor(item) for item in value)
    return isinstance(value, Tensor)


def _promote(so_far: torch.dtype | None, dtype: torch.dtype) -> torch.dtype | None:
    dtype = REAL_PART.get(dtype, dtype)
    if not dtype.is_floating_point:
        return so_far
    return dtype if so_far is None else torch.promote_types(so_far, dtype)


def _batch_axes(tensor: Tensor, slot: Slot) -> tuple[int, ...]:
    shape = tuple(tensor.shape)
    axes = len(shape) - len(slot.shape)
    if axes < 0 or shape[axes:] != slot.shape:
        raise ValueError(
            f"Parameter '{slot.name}' has shape {slot.shape}, but its input has shape {shape}. "
            f"An input must end in its parameter's shape; batch axes come first."
        )
    return shape[:axes]


def _broadcast(
    first: tuple[int, ...], second: tuple[int, ...], slots: Sequence[Slot], tensors: list[Tensor]
) -> tuple[int, ...]:
    first = (1,) * (len(second) - len(first)) + first
    second = (1,) * (len(first) - len(second)) + second
    pairs = list(zip(first, second, strict=True))
    if any(a != b and a != 1 and b != 1 for a, b in pairs):
        seen = zip(tensors, slots, strict=False)
        found = ", ".join(f"'{slot.name}' has {_batch_axes(t, slot)}" for t, slot in seen)
        raise ValueError(f"The inputs' batch shapes do not broadcast: {found}.")
    return tuple(b if a == 1 else a for a, b in pairs)


def _common_device(
    slots: Sequence[Slot], inputs: Sequence[Any], tensors: list[Tensor]
) -> torch.device:
    """Arrays, numbers and CPU scalars follow the other tensors, as in torch."""
    device = next(tensor.device for tensor in tensors if not tensor.is_cpu)
    for slot, value in zip(slots, inputs, strict=True):
        if isinstance(value, Tensor) and value.device != device:
            if value.is_cpu and value.dim() == 0:
                continue
            raise ValueError(
                f"Parameter '{slot.name}' is on {value.device}, but another input is on {device}."
            )
    return device
