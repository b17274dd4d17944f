"""A solution with the derivative of the central path, from which a linear program can learn."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from optlayers._autograd import implicit
from optlayers._autograd.central_path import TOLERANCE, Central, CentralPath
from optlayers._autograd.kkt_solve import join_axes
from optlayers._conic.standard_form import ConeData, Pattern, Point
from optlayers._support import handles, torch_internals
from optlayers.errors import GradientWarning, name_samples, warn
from optlayers.settings import Settings


class Smoothing:
    def __init__(self, pattern: Pattern, mu: float, settings: Settings) -> None:
        self.path = CentralPath(pattern, mu, settings)
        # The model has the path's slope, but not its curvature.
        self.path.model.refusal = "A layer with smoothing has first derivatives only."
        self._handle = handles.register(self)

    def attach(
        self, data: ConeData, point: Point, failed: Tensor | None, batch_shape: Sequence[int]
    ) -> Point:
        """The same point, as a function of the data with the derivative of the central path."""
        if not (any(part.requires_grad for part in data) or torch_internals.in_transform()):
            return point
        failed = (
            torch.zeros_like(point.x[:, :1], dtype=torch.bool)
            if failed is None
            else failed[:, None]
        )
        tensors = [part.detach() for part in (*data, *point, failed)]
        find = _find if torch_internals.is_plain() and not point.x.is_meta else _operator
        model, solution = self.path.model_at(
            data, Central(*find(self._handle, tensors, batch_shape))
        )
        x, y = implicit.attach(self.path.model.handle, batch_shape, *model, *solution)
        return Point(
            point.x + (x - solution.x)[:, : self.path.pattern.n], point.y + (y - solution.y)
        )


def _find(handle: int, tensors: list[Tensor], batch_shape: Sequence[int]) -> list[Tensor]:
    """The fields of `Central`, with a warning for the samples that are not on the path."""
    path, (P, q, A, b, x, y, failed) = handles.look_up(handle).path, tensors
    with torch.autocast(x.device.type, enabled=False):
        found = path.find(ConeData(P, q, A, b), Point(x, y))
    missed = ~(found.error <= TOLERANCE) & ~failed
    if missed.any():
        message = (
            f"The smoothed derivative of {name_samples(missed, batch_shape)} may be wrong: the "
            f"central path was missed by a relative error of {found.error[missed].max():.1e}. "
            f"Perhaps smoothing={path.mu:g} is lost in the rounding of the objective, or the "
            "objective is flat along a ray that the constraints allow."
        )
        warn(GradientWarning, message, missed)
    return [part.nan_to_num(0, 0, 0) for part in found]


_operator = torch.library.custom_op(
    "optlayers::central_path", _find, mutates_args=(), tags=[torch.Tag.cudagraph_unsafe]
)


@_operator.register_fake
def _shapes(handle: int, tensors: list[Tensor], batch_shape: Sequence[int]) -> list[Tensor]:
    path, x = handles.look_up(handle).path, tensors[4]
    widths = path.pattern.n, path.pattern.m, path.pattern.m, path.entries, 1
    return [x.new_empty(x.shape[0], width) for width in widths]


@_operator.register_vmap
def _mapped(info: Any, in_dims: tuple, handle: int, tensors: list, batch_shape: list) -> tuple:
    """The mapped axis joins the batch."""
    flat, batch = join_axes(info.batch_size, in_dims[1], tensors)
    found = _operator(handle, flat, [info.batch_size, *batch_shape])
    return [part.unflatten(0, (info.batch_size, batch)) for part in found], [0] * len(found)
