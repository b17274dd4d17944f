"""The product cone K of a program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from optlayers.cones.cone import Cone, Elementwise, Jacobian, project
from optlayers.cones.exponential import Exponential
from optlayers.cones.polyhedral import Polyhedral
from optlayers.cones.power import Power
from optlayers.cones.second_order import SecondOrder
from optlayers.cones.semidefinite import Semidefinite


@dataclass(frozen=True)
class Cones:
    """The factors of K, in the order of their rows.

    Attributes:
        zero: Rows that are equalities.
        nonnegative: Rows that are inequalities.
        second_order: The size of each cone ‖u‖ <= t, stored as (t, u).
        semidefinite: The side of each matrix, stored as its upper triangle row by row, with the
            entries off the diagonal multiplied by √2.
        exponential: The number of cones s exp(r/s) <= t, stored as (r, s, t).
        power: The exponent α of each cone |t| <= r^α s^(1-α), stored as (r, s, t).
    """

    zero: int = 0
    nonnegative: int = 0
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()

    @property
    def curved_sizes(self) -> tuple[int, ...]:
        """The number of rows of each cone that is not polyhedral."""
        triangles = tuple(side * (side + 1) // 2 for side in self.semidefinite)
        return self.second_order + triangles + (3,) * (self.exponential + len(self.power))

    @property
    def rows(self) -> int:
        return self.zero + self.nonnegative + sum(self.curved_sizes)

    def project(self, v: Tensor) -> Tensor:
        """Π(v), the projection of (..., rows) onto the dual cone."""
        return Product(self, v).project(v)

    def jacobian(self, v: Tensor) -> Jacobian:
        """The Jacobian D of Π at v, as a function that takes z to Dz."""
        return Product(self, v).jacobian(v)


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
        for cone, members in _kinds(cones, like):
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


def _kinds(cones: Cones, like: Tensor) -> list[tuple[Cone, np.ndarray]]:
    """Each kind and size of curved cone, with the places of its members in `curved_sizes`."""
    kinds: list[tuple[Cone, np.ndarray]] = []
    for size in dict.fromkeys(cones.second_order):
        kinds.append((SecondOrder(), np.flatnonzero(np.equal(cones.second_order, size))))
    first = len(cones.second_order)
    for side in dict.fromkeys(cones.semidefinite):
        members = first + np.flatnonzero(np.equal(cones.semidefinite, side))
        kinds.append((Semidefinite(side, like), members))
    first += len(cones.semidefinite)
    if cones.exponential:
        kinds.append((Exponential(), first + np.arange(cones.exponential)))
    first += cones.exponential
    if cones.power:
        kinds.append((Power(cones.power, like), first + np.arange(len(cones.power))))
    return kinds
