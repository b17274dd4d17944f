"""What a cone is: the projection onto its dual, and the Jacobian D of that projection."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

Elementwise = Callable[[Tensor], Tensor]


class Jacobian(Protocol):
    """A symmetric matrix with eigenvalues in [0, 1], for each sample."""

    def __call__(self, z: Tensor) -> Tensor:
        """Dz, differentiable in z and in the point. z may have more leading axes than the point."""

    def map(self, f: Elementwise) -> "Jacobian":
        """f(D): the same eigenvectors, with f applied to the eigenvalues."""


class Cone(Protocol):
    """Cones of one kind and size. A point has shape (..., cones, size)."""

    def project(self, v: Tensor) -> Tensor:
        """The nearest point of the dual cone. Autograd never looks inside."""

    def jacobian(self, v: Tensor) -> Jacobian: ...


def is_transformed(v: Tensor) -> bool:
    """Whether v is under `torch.func` or forward-mode differentiation."""
    return torch._C._are_functorch_transforms_active() or unpack_dual(v).tangent is not None


def is_tracked(v: Tensor) -> bool:
    """Whether a derivative in v may be asked for."""
    return (v.requires_grad and torch.is_grad_enabled()) or is_transformed(v)


def project(cone: Cone, v: Tensor) -> Tensor:
    """The cone's projection, with derivatives that come from its Jacobian. Three are exact.

    Autograd's own would be NaN at a zero norm and at repeated eigenvalues.
    """
    if not is_transformed(v):
        return _Projection.apply(v, cone) if is_tracked(v) else cone.project(v)
    # Nested forward modes lose the derivative of a custom function's `jvp`. So integrate D by
    # Radau's rule, along a path of length zero.
    start = v.detach()
    path = v - start
    change = cone.jacobian(start)(path) + 3 * cone.jacobian(start + path * (2 / 3))(path)
    return cone.project(start) + change / 4


class _Projection(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, v: Tensor, cone: Cone) -> Tensor:
        ctx.cone = cone
        ctx.save_for_backward(v)
        return cone.project(v)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.cone.jacobian(*ctx.saved_tensors)(gradient), None
