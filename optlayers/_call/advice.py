"""Warnings of calls that are legal, but that seldom train what their author meant."""

import warnings
from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any

from torch import Tensor

from optlayers._canon import Program
from optlayers._support.torch_internals import is_vmapped

PATIENCE = 10  # backward passes in a row


def warn_of_stray_axis(names: Sequence[str], batch_shapes: Sequence[tuple[int, ...]]) -> None:
    """A batch shape (B, 1) beside (B,) is most often the output of `nn.Linear(n, 1)`."""
    for name, shape in zip(names, batch_shapes, strict=True):
        if shape[-1:] == (1,) and shape[:-1] in batch_shapes and prod(shape) > 1:
            other = shape[:-1]
            warnings.warn(
                f"Parameter '{name}' has the batch shape {shape}, and another input has {other}, "
                "so the layer solves every pair of their samples. For one problem a sample, pass "
                f"{name}.squeeze({len(other)}). If you mean every pair, give the other input a "
                "leading axis of size one.",
                stacklevel=2,
            )


class ZeroGradientWatch:
    """Counts the backward passes through a linear program that give its costs no gradient.

    A vertex stays where it is when the costs change a little, so that is every pass with a
    cotangent in x and none in y.

    Attributes:
        is_active: Whether a warning may yet be due.
    """

    def __init__(self, program: Program) -> None:
        pattern, self._costs, self._passes = program.pattern, program.cost_inputs(), 0
        self.is_active = bool(self._costs) and not (
            len(pattern.P_rows) or pattern.cones.curved_sizes
        )

    def follow(self, inputs: Sequence[Tensor], output: Tensor, in_y: Sequence[bool]) -> None:
        """Watch an output's autograd node. `in_y` says which of its results are multipliers."""
        is_learning = any(inputs[i].requires_grad for i in self._costs)
        if is_learning and output.grad_fn is not None and not output.is_meta:
            output.grad_fn.register_prehook(partial(self._count, in_y))

    def _count(self, in_y: Sequence[bool], cotangents: Any) -> None:
        given = [pair for pair in zip(in_y, cotangents, strict=False) if pair[1] is not None]
        if any(is_vmapped(cotangent) for _, cotangent in given):
            return
        reached = {is_multiplier for is_multiplier, cotangent in given if cotangent.any()}
        self._passes = self._passes + 1 if reached == {False} else 0
        if self.is_active and self._passes >= PATIENCE:
            self.is_active = False
            warnings.warn(
                f"The gradient in this linear program's costs has been zero for {PATIENCE} "
                "backward passes in a row. That is exact, as a small change of the costs does not "
                "move a vertex, but nothing will learn from it. Use ConvexLayer(..., "
                "smoothing=0.1), or one of the decision losses in optlayers.decisions.",
                stacklevel=2,
            )
