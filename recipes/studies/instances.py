"""Checks on the arrays of a user's own instance."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError


def array(name: str, value: Any, *shape: int | None, finite: bool = True) -> Tensor:
    """`value` in float64, on its graph if it has one. None in `shape` allows any size there."""
    tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, dtype=float))
    sizes = zip(tensor.shape, shape, strict=False)
    if tensor.ndim != len(shape) or any(wanted not in (None, size) for size, wanted in sizes):
        wanted = str(shape).replace("None", "any")
        raise InputError(f"{name} must have shape {wanted}, not {tuple(tensor.shape)}")
    if tensor.isnan().any() or (finite and tensor.isinf().any()):
        raise InputError(f"{name} holds a value that is not {'finite' if finite else 'a number'}")
    return tensor.double()


def incidence(edges: Any, nodes: int) -> Tensor:
    """The matrix D with (Dx)ₑ = xᵢ - xⱼ for each edge e = (i, j)."""
    ends = array("edges", edges, None, 2)
    if (ends != ends.long().clamp(0, nodes - 1)).any() or (ends[:, 0] == ends[:, 1]).any():
        raise InputError(f"an edge must join two different nodes, numbered from 0 to {nodes - 1}")
    first, second = torch.nn.functional.one_hot(ends.long(), nodes).double().unbind(1)
    return first - second
