"""The directions in which an input may be moved."""

from dataclasses import dataclass

import torch
from torch import Tensor

from optlayers.checking.slopes import STEPS

REACH = 4 * float(STEPS[0])  # a multiple of a direction that no check goes beyond


def random_signs(shape: torch.Size, generator: torch.Generator) -> Tensor:
    """Random numbers of size about one. None is small, so that every entry counts."""
    uniform = 2 * torch.rand(shape, generator=generator, dtype=torch.float64) - 1
    return uniform + uniform.sign() / 2


def typical_size(value: Tensor, axes: int) -> Tensor:
    """The mean magnitude of the nonzero entries of each sample, or else of all, or else one."""
    sizes = (
        value.abs().nan_to_num(0, 0).reshape(value.shape[:axes].numel(), value.shape[axes:].numel())
    )
    each = sizes.sum(1) / sizes.count_nonzero(1)
    overall = (sizes.sum() / sizes.count_nonzero()).nan_to_num(1)
    return each.where(each > 0, overall).reshape(value.shape[:axes] + (1,) * (value.ndim - axes))


@dataclass(frozen=True, eq=False)
class Domain:
    """The values that an input may take.

    Attributes:
        lower: The least value of each entry.
        upper: The greatest.
        imaginary: Whether the real part must stay zero.
        symmetric: Whether the last two axes hold a symmetric or Hermitian matrix.
        definite: Whether its eigenvalues must keep their sign.
    """

    lower: Tensor | float = -torch.inf
    upper: Tensor | float = torch.inf
    imaginary: bool = False
    symmetric: bool = False
    definite: bool = False

    def draw(self, value: Tensor, axes: int, relative: bool, generator: torch.Generator) -> Tensor:
        """A random direction, in proportion to each entry or else to the sample as a whole."""
        size = typical_size(value, axes).expand(value.shape)
        if relative:
            size = value.abs().where(value != 0, size)
        room = torch.minimum(value.real - self.lower, self.upper - value.real).clamp(min=0)
        size = torch.minimum(size, room / REACH).where(value.isfinite(), 0)
        direction = size * random_signs(value.shape, generator)
        if value.is_complex():
            real = 0 * direction if self.imaginary else direction
            direction = torch.complex(real, size * random_signs(value.shape, generator))
        return direction

    def admit(self, value: Tensor, direction: Tensor, chosen: Tensor) -> Tensor:
        """Keep the chosen entries of a direction, and make it one that respects the domain."""
        part = direction * chosen
        if not self.symmetric:
            return part
        part = part.triu() + part.triu(1).mH
        part = (part + part.mH) / 2
        if self.definite:
            # With T² <= |value| / (REACH ‖S‖), no step along TST changes an eigenvalue's sign.
            sizes, vectors = torch.linalg.eigh(value.nan_to_num(0, 0, 0))
            limit = 2 * REACH * torch.linalg.matrix_norm(direction)[..., None]
            damping = (sizes.abs() / limit).nan_to_num(0).clamp(max=1).sqrt()
            damper = (vectors * damping[..., None, :]) @ vectors.mH
            part = damper @ part @ damper
        return part
