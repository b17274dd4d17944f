"""Small operations on batches. A tensor is (batch, ...), or (1, ...) if all samples share it."""

from functools import reduce
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from optlayers._support.torch_internals import tree_map, tree_map_only

Tree = TypeVar("Tree")


def norm_inf(v: Tensor) -> Tensor:
    """Each sample's largest magnitude, as a column; zero if it has no entries."""
    return (v.abs() if v.shape[-1] else pad(v, (0, 1))).amax(-1, keepdim=True)


def smallest_nonzero(v: Tensor) -> Tensor:
    """Each sample's smallest nonzero magnitude, as a column; infinite if there is none."""
    return pad(v.abs().where(v != 0, torch.inf), (0, 1), value=torch.inf).amin(-1, keepdim=True)


def norm_2(v: Tensor) -> Tensor:
    return torch.linalg.vector_norm(v, dim=-1, keepdim=True)


def inner(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def divide(top: Tensor, bottom: Tensor, otherwise: Tensor | float = 0.0) -> Tensor:
    """top / bottom, with no NaN in the value or the gradient where bottom is zero."""
    zero = bottom == 0
    return torch.where(zero, otherwise, top / bottom.masked_fill(zero, 1))


def finite(*parts: Tensor) -> Tensor:
    """Which samples have only finite entries, as a column."""
    return reduce(torch.add, ((part.detach() * 0).sum(-1, keepdim=True) for part in parts)) == 0


def select(tree: Tree, samples: Tensor) -> Tree:
    """Some samples of all tensors in nested tuples. What is shared stays shared."""
    return tree_map_only(Tensor, lambda t: t[samples] if t.ndim > 1 and len(t) > 1 else t, tree)


def choose(mask: Tensor, chosen: Tree, other: Any) -> Tree:
    """`torch.where` over nested tuples."""
    return tree_map(lambda left, right: torch.where(mask, left, right), chosen, other)


def detach(tree: Tree) -> Tree:
    return tree_map_only(Tensor, Tensor.detach, tree)


def noise(size: int, like: Tensor) -> Tensor:
    """A fixed vector with no structure, made without drawing on the user's random numbers."""
    places = torch.arange(1, size + 1, device=like.device)
    hashed = (places * 48271 % 65537) ** 2 % 65521
    return (hashed.to(like.dtype) / 32760 - 1)[None]


def beside(*parts: Tensor) -> Tensor:
    """Tensors of shape (batch or 1, entries), joined along their entries."""
    batch = next((part.shape[0] for part in parts if part.shape[0] != 1), 1)
    return torch.cat([part.expand(batch, -1) for part in parts], 1)
