"""A batch of smooth problems, given as torch functions, and their derivatives.

minimize  f(x)    subject to  cᵢ(x) = 0 for the equalities,  cᵢ(x) <= 0 for the rest
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

Function = Callable[..., Tensor]


class Functions(NamedTuple):
    objective: Function
    equality: Function | None
    inequality: Function | None


class Expansion(NamedTuple):
    """The Lagrangian f + y'c to second order, and c to first, at one point of each sample."""

    gradient: Tensor  # (batch, n)
    hessian: Tensor  # (batch, n, n)
    c: Tensor  # (batch, k)
    jacobian: Tensor  # (batch, k, n)


class SmoothProblem:
    """The user's functions at given parameters, over x of shape (batch, n) and y of (batch, k).

    Nothing tells which axes of a parameter are the batch's, so all samples are always evaluated
    together. They are independent, so the gradient of their sum holds the gradient of each.
    """

    def __init__(self, functions: Functions, parameters: Sequence[Any], start: Tensor) -> None:
        self.functions, self.parameters, self.shape = functions, parameters, start.shape
        _, equalities, inequalities = self._call(start)
        rows = torch.arange(equalities.shape[-1] + inequalities.shape[-1], device=start.device)
        self.is_equality = rows < equalities.shape[-1]

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """f of shape (batch,), and c of shape (batch, k)."""
        f, *c = self._call(x.reshape(self.shape))
        return f.reshape(len(x)), torch.cat(c, -1).reshape(len(x), len(self.is_equality))

    def project(self, y: Tensor) -> Tensor:
        """The nearest multipliers with the right signs."""
        return torch.where(self.is_equality, y, y.clamp(min=0))

    def conditions(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of the Lagrangian, and c."""

        def lagrangian(x: Tensor) -> tuple[Tensor, Tensor]:
            f, c = self.evaluate(x)
            return f.sum() + (y * c).sum(), c

        return torch.func.grad(lagrangian, has_aux=True)(x)

    def expand(self, x: Tensor, y: Tensor) -> Expansion:
        # Differentiating the gradient in both x and y gives H and J from n passes, whatever k is.
        gradient, pull, c = torch.func.vjp(self.conditions, x, y, has_aux=True)  # type: ignore[misc]
        basis = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[:, None]
        hessian, jacobian = torch.func.vmap(pull)(basis.expand(-1, *x.shape))
        return Expansion(gradient, hessian.movedim(0, 2), c, jacobian.movedim(0, 2))

    def _call(self, x: Tensor) -> list[Tensor]:
        values, batch = [], tuple(x.shape[:-1])
        for name, function in self.functions._asdict().items():
            with _InFloat64():
                value = x[..., :0] if function is None else function(x, *self.parameters)
            if not isinstance(value, Tensor) or not value.is_floating_point():
                got = value.dtype if isinstance(value, Tensor) else type(value).__name__
                raise TypeError(f"{name} must return a real floating tensor, not {got}")
            scalar = name == "objective"
            if value.shape[: len(batch)] != batch or value.ndim != len(batch) + (not scalar):
                wanted = batch if scalar else "(" + "".join(f"{size}, " for size in batch) + "k)"
                raise ValueError(
                    f"{name} returned shape {tuple(value.shape)} for x of shape {tuple(x.shape)}; "
                    f"it must return {wanted}. The batch axes are those of start."
                )
            values.append(value)
        return values


class _InFloat64(TorchFunctionMode):
    """Widens every tensor that a function touches, also those it holds, such as a network's."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        keywords = {name: widen(value) for name, value in (kwargs or {}).items()}
        return widen(func(*widen(args), **keywords))


def widen(value: Any) -> Any:
    """Floating tensors, alone or in lists and tuples, as float64; anything else as it is."""
    if type(value) in (list, tuple):
        return type(value)(map(widen, value))
    return value.double() if isinstance(value, Tensor) and value.is_floating_point() else value
