"""What the second-order, exponential and power cones share.

A point outside such a cone and outside its polar is the sum of two orthogonal parts, one on each
boundary. The projection keeps the one, drops the other, and shrinks every direction across them
by one factor. For the exponential and power cones, one number ρ names the pair of directions.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from optlayers._conic.cones.cone import Elementwise
from optlayers._support.torch_internals import is_tracked

# Bisection narrows ρ to this width. The functions vary on a scale of one, so from there Newton's
# method doubles the digits at every step, and four steps reach rounding.
NEWTON_WIDTH = 0.05
NEWTON_STEPS = 4


def dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


class BoundaryJacobian(NamedTuple):
    """Has the eigenvectors `kept` and `dropped`, and the eigenvalue `across` on all the rest.

    Where the projection is locally linear, the two vectors are zero and `across` is D's diagonal.
    """

    kept: Tensor
    dropped: Tensor
    across: Tensor
    along_kept: Tensor
    along_dropped: Tensor

    @classmethod
    def of(
        cls, curved: Tensor, kept: Tensor, dropped: Tensor, shrink: Tensor, diagonal: Tensor
    ) -> "BoundaryJacobian":
        """D = γI + (1 - γ)uu' - γww' where `curved`, from unit vectors u and w and the factor γ."""
        across = torch.where(curved, shrink, diagonal)
        one = across.new_ones(())
        return cls(kept * curved, dropped * curved, across, one, torch.zeros_like(one))

    def __call__(self, z: Tensor) -> Tensor:
        kept, dropped = self.kept * dot(self.kept, z), self.dropped * dot(self.dropped, z)
        rest = z - kept - dropped
        return self.across * rest + self.along_kept * kept + self.along_dropped * dropped

    def map(self, f: Elementwise) -> "BoundaryJacobian":
        eigenvalues = f(self.across), f(self.along_kept), f(self.along_dropped)
        return BoundaryJacobian(self.kept, self.dropped, *eigenvalues)


def rescale(v: Tensor) -> Tensor:
    """v with a largest entry of one. D does not depend on the scale, so that is held constant."""
    return v / v.detach().abs().amax(-1, keepdim=True).clamp(min=torch.finfo(v.dtype).tiny)


def normalize(v: Tensor) -> tuple[Tensor, Tensor]:
    length = dot(v, v).sqrt()
    return v / length, length


def fraction(part: Tensor, other: Tensor) -> Tensor:
    """part / (part + other), for two terms that only rounding can make negative."""
    part, total = part.clamp(min=0), part.clamp(min=0) + other.clamp(min=0)
    return part / torch.where(total > torch.finfo(total.dtype).tiny ** 0.25, total, 1)


def find_root(
    value: Elementwise, slope: Elementwise, low: Tensor, high: Tensor, halvings: int
) -> Tensor:
    """The root of a function that changes sign once in [low, high], upwards, or the nearer end."""
    width, root = high - low, (low + high) / 2
    for halving in range(halvings):
        root = torch.addcmul(root, value(root).sign(), width, value=-(0.5 ** (halving + 2)))
    for _ in range(NEWTON_STEPS):
        step = (value(root) / slope(root)).nan_to_num().clamp(-NEWTON_WIDTH, NEWTON_WIDTH)
        root = (root - step).clamp(low, high)
    return root


def attach_root(
    root: Tensor, v: Tensor, equation: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
) -> Tensor:
    """Make a root differentiable in v, given the value and slope of its equation at (root, v).

    Two Newton steps of length zero leave it as it is, and make three derivatives exact.
    """
    if not is_tracked(v):
        return root
    for _ in range(2):
        value, slope = equation(root, v)
        steep = slope > torch.finfo(v.dtype).tiny ** 0.25
        root = root - steep * (value - value.detach()) / torch.where(steep, slope, 1)
    return root
