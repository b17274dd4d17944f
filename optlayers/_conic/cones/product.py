"""The product cone K of a program."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from optlayers._conic.cones.cone import Cone, Elementwise, Jacobian, project
from optlayers._conic.cones.kinds import CURVED, Cones, Kind
from optlayers._conic.cones.polyhedral import Polyhedral
from optlayers._conic.cones.rotated import Rotated


class Group(NamedTuple):
    """Curved cones of one kind and size, which are projected together."""

    cone: Cone
    shape: tuple[int, int]


class Product:
    """K on the device and in the dtype of a tensor, ready to be applied many times."""

    def __init__(self, cones: Cones, like: Tensor) -> None:
        flat = cones.zero + cones.nonnegative
        self.polyhedral = Polyhedral(cones.zero, cones.nonnegative, like)
        self.groups: list[Group] = []
        sizes = np.array(cones.curved_sizes, dtype=np.int64)
        starts = flat + np.cumsum(sizes) - sizes
        rows = [np.arange(flat)]
        for cone, members in _groups(cones, like):
            size = int(sizes[members[0]])
            self.groups.append(Group(cone, (len(members), size)))
            rows.append((starts[members, None] + np.arange(size)).ravel())
        self.lengths = [len(part) for part in rows]
        order = np.concatenate(rows)
        self.order: tuple[Tensor, ...] = ()
        if (np.diff(order) < 0).any():
            both_ways = (order, order.argsort())
            self.order = tuple(torch.as_tensor(way, device=like.device) for way in both_ways)

    def project(self, v: Tensor) -> Tensor:
        curved = [partial(project, group.cone) for group in self.groups]
        return self.apply([self.polyhedral.project, *curved], v)

    def jacobian(self, v: Tensor) -> "ProductJacobian":
        cones: list[Cone] = [self.polyhedral, *(group.cone for group in self.groups)]
        parts = zip(cones, self._split(v), strict=True)
        return ProductJacobian(self, [cone.jacobian(part) for cone, part in parts])

    def pool(self, v: Tensor, reduce: Callable[..., Tensor] = torch.amax) -> Tensor:
        """v, with every row of a curved cone replaced by a reduction over that cone's rows."""
        curved = [lambda part: reduce(part, -1, keepdim=True).expand_as(part)] * len(self.groups)
        return self.apply([lambda part: part, *curved], v)

    def apply(self, functions: Sequence[Callable[[Tensor], Tensor]], v: Tensor) -> Tensor:
        """Apply the first function to the polyhedral rows, and the others each to its group."""
        if not self.groups:
            return functions[0](v)
        flat, *curved = (f(part) for f, part in zip(functions, self._split(v), strict=True))
        joined = torch.cat([flat, *(part.reshape(*part.shape[:-2], -1) for part in curved)], -1)
        return joined.index_select(-1, self.order[1]) if self.order else joined

    def _split(self, v: Tensor) -> list[Tensor]:
        if self.order:
            v = v.index_select(-1, self.order[0])
        flat, *curved = v.split(self.lengths, -1)
        parts = zip(curved, self.groups, strict=True)
        return [flat, *(part.reshape(*v.shape[:-1], *group.shape) for part, group in parts)]


class ProductJacobian(NamedTuple):
    product: Product
    blocks: list[Jacobian]

    def __call__(self, z: Tensor) -> Tensor:
        return self.product.apply(self.blocks, z)

    def map(self, f: Elementwise) -> "ProductJacobian":
        return ProductJacobian(self.product, [block.map(f) for block in self.blocks])


def _groups(cones: Cones, like: Tensor) -> list[tuple[Cone, np.ndarray]]:
    """Each kind and size of curved cone, with the places of its members in `curved_sizes`."""
    alike: dict[tuple[Kind, int, bool], dict[int, float]] = {}
    rotated = set(cones.rotated)
    for place, (kind, member, rows) in enumerate(cones.curved()):
        alike.setdefault((kind, rows, place in rotated), {})[place] = member
    groups: list[tuple[Cone, np.ndarray]] = []
    for (kind, _, is_rotated), members in alike.items():
        cone = Rotated() if is_rotated else CURVED[kind].build(list(members.values()), like)
        groups.append((cone, np.array(list(members))))
    return groups


def project_onto_dual(cones: Cones, v: Tensor) -> Tensor:
    """Π(v), the projection of (..., rows) onto the dual cone."""
    return Product(cones, v).project(v)


def projection_jacobian(cones: Cones, v: Tensor) -> Jacobian:
    """The Jacobian D of Π at v, as a function that takes z to Dz."""
    return Product(cones, v).jacobian(v)
