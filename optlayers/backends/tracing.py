"""What the layer needs to live under `torch.compile` and the transforms of `torch.func`."""

import itertools
import weakref
from typing import Any

import torch
from torch.autograd import forward_ad

_objects: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_handles = itertools.count()


def register(thing: object) -> int:
    """A number that stands for an object while it lives, as torch's operators take no objects."""
    handle = next(_handles)
    _objects[handle] = thing
    return handle


def look_up(handle: int) -> Any:
    thing = _objects.get(int(handle))
    if thing is None:
        raise RuntimeError("This graph was traced from a ConvexLayer that no longer exists.")
    return thing


def is_transformed() -> bool:
    """Whether a transform of `torch.func`, or forward mode, is at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_plain() -> bool:
    """Whether this is ordinary eager code. A tracer would record its answers as constants."""
    return not (
        torch.compiler.is_compiling()
        or is_transformed()
        or torch._C._is_tracing()
        or torch._C._len_torch_dispatch_stack()
    )
