"""What Newton's method needs of a barrier."""

from typing import Protocol

import numpy as np
from torch import Tensor


class Barrier(Protocol):
    """Cones of one kind and size. A point is (batch, cones, size), and strictly inside.

    Attributes:
        centre: The point e with e = -∇F(e).
        places: The rows and columns, within one cone, of the entries that `factor` gives.
    """

    centre: Tensor
    places: tuple[np.ndarray, np.ndarray]

    def dual(self, s: Tensor) -> Tensor:
        """-∇F(s), which in a symmetric cone is the inverse of s."""

    def factor(self, s: Tensor, y: Tensor) -> Tensor:
        """The entries of an L with LL'y = s. Where y = -μ∇F(s), LL' is the inverse of μ∇²F(s)."""

    def inverse_max_step(self, v: Tensor, step: Tensor, in_dual: bool) -> Tensor:
        """1/α for the α at which v + α step leaves each cone, or its dual, as (batch, cones)."""


def all_places(size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.divmod(np.arange(size * size), size)
