"""Keeps failed samples out of the outputs and the gradients."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from optlayers._support.torch_internals import forward_mode_enabled
from optlayers.errors import GradientWarning, name_samples, warn


def replace_failed(tensors: Sequence[Tensor], failed: Tensor) -> list[Tensor]:
    """Give each failed sample the rows of the first good one, or zeros if there is none.

    A zero cotangent is not enough: times the NaN of a failed sample, it would still spoil the
    gradient of a shared parameter. So that NaN must not be in the graph at all.
    """
    if failed.shape[0] == 0:
        return list(tensors)
    own = torch.arange(failed.shape[0], device=failed.device)
    source, none_good = torch.where(failed, failed.int().argmin(), own), failed.all()
    rows = (t if t.shape[0] == 1 else t.index_select(0, source) for t in tensors)
    return [torch.where(none_good, 0, t) for t in rows]


def fill(output: Tensor, failed: Tensor, value: float) -> Tensor:
    """Overwrite the failed rows of a tensor of shape (batch, ...)."""
    return torch.where(failed.reshape(failed.shape[0], *[1] * (output.dim() - 1)), value, output)


def void(output: Tensor, failed: Tensor) -> Tensor:
    """Make failed rows NaN, and warn if a gradient reaches them. `failed` has the batch's axes."""
    return _Void.apply(output, failed)


class _Void(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(output: Tensor, failed: Tensor) -> Tensor:
        return fill(output, failed.flatten(), math.nan)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.save_for_forward(inputs[1])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor, None]:
        (gradient,), (failed,) = cotangents, ctx.saved_tensors
        used = (gradient != 0).unsqueeze(-1).flatten(1).any(1).reshape(failed.shape)
        return fill(gradient, _warn_if_used(failed, used).flatten(), 0), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        with forward_mode_enabled():
            return fill(tangents[0], ctx.saved_tensors[0].flatten(), math.nan)


@torch.library.custom_op(
    "optlayers::warn_if_used", mutates_args=(), tags=[torch.Tag.cudagraph_unsafe]
)
def _warn_if_used(failed: Tensor, used: Tensor) -> Tensor:
    """Returns `failed`, since a compiler drops an operator whose result is not needed."""
    chosen = failed & used
    if chosen.any():
        message = (
            f"The loss depends on {name_samples(chosen, chosen.shape)}, which could not be solved "
            'and gave no gradient. Select samples by their status, or use on_failure="mask".'
        )
        warn(GradientWarning, message, chosen)
    return failed.clone()


def _mapped(info: Any, in_dims: tuple, failed: Tensor, used: Tensor) -> tuple[Tensor, int | None]:
    failed_axis, used_axis = in_dims
    if failed_axis is None:
        return _warn_if_used(failed, used.any(used_axis)), None
    used = used if used_axis is None else used.movedim(used_axis, 0)
    return _warn_if_used(failed.movedim(failed_axis, 0), used), 0


_warn_if_used.register_fake(lambda failed, used: torch.empty_like(failed))
_warn_if_used.register_vmap(_mapped)
