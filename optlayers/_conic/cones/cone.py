"""What a cone is: the projection onto its dual, and the Jacobian D of that projection."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.autograd import forward_ad

from optlayers._support.torch_internals import forward_mode_enabled, is_tracked, is_transformed

Elementwise = Callable[[Tensor], Tensor]

HIGHEST_ORDER = 3  # the Jacobians of the curved cones have two exact derivatives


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


def check_order(order: int) -> None:
    """Refuse a derivative through a curved cone that would not be exact."""
    if order > HIGHEST_ORDER:
        raise NotImplementedError(
            f"A solution has derivatives up to order {HIGHEST_ORDER} here; higher ones exist "
            "only for linear and quadratic programs."
        )


def project(cone: Cone, v: Tensor) -> Tensor:
    """The cone's projection, with derivatives that come from its Jacobian. A fourth raises.

    Autograd's own would be NaN at a zero norm and at repeated eigenvalues.
    """
    if not is_transformed(v):
        return _Projection.apply(v, cone) if is_tracked(v) else cone.project(v)
    # Nested forward modes lose the derivative of a custom function's `jvp`. So integrate D by
    # Radau's rule, along a path of length zero.
    start = v.detach()
    path = v - start
    change = cone.jacobian(start)(path) + 3 * cone.jacobian(start + path * (2 / 3))(path)
    return cone.project(start) + change / 4 + _Remainder.apply(v, 0)


class _Projection(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, v: Tensor, cone: Cone) -> Tensor:
        ctx.cone = cone
        ctx.save_for_backward(v)
        return cone.project(v)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (v,) = ctx.saved_tensors
        pulled = ctx.cone.jacobian(v)(gradient)
        return pulled + gradient * _Remainder.apply(v, 1) if is_tracked(v) else pulled, None


class _Remainder(torch.autograd.Function):
    """What a derivative of the projection lacks: zero at the exact orders, and an error beyond."""

    generate_vmap_rule = True

    @staticmethod
    def forward(v: Tensor, order: int) -> Tensor:
        check_order(order)
        return torch.zeros_like(v)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        v, ctx.order = inputs
        ctx.save_for_backward(v)
        ctx.save_for_forward(v)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor, None]:
        return cotangents[0] * _Remainder.apply(*ctx.saved_tensors, ctx.order + 1), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        with forward_mode_enabled():  # so that an outer `jvp` counts too
            v = forward_ad.unpack_dual(*ctx.saved_tensors).primal
            return tangents[0] * _Remainder.apply(v, ctx.order + 1)
