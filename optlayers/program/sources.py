"""The numbers that torch supplies at each call: the parameters, and functions of them."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from optlayers.program.maps import ArrayMap
from optlayers.program.parameters import Parameter
from optlayers.program.terms import Shape, Terms


def _flatten(value: Tensor) -> Tensor:
    """(batch, *shape) as (batch, entries), a complex entry as two real ones."""
    if value.is_complex():
        value = torch.view_as_real(value.resolve_conj())
    return value if value.ndim == 2 else value.reshape(value.shape[0], math.prod(value.shape[1:]))


class _Formula:
    """A torch function of arrays that are affine in earlier sources."""

    def __init__(self, function: Callable[..., Tensor], arguments: list[ArrayMap]) -> None:
        self.function, self.arguments = function, arguments

    def __call__(self, tensors: dict[int, Tensor], device: torch.device) -> Tensor:
        arguments = [argument(tensors, device) for argument in self.arguments]
        if torch.is_grad_enabled():
            # A sample outside the domain is invalid. Its gradient would be 0 × NaN, and would
            # spoil that of a shared parameter, so it is cut off before the function.
            trial = _flatten(self.function(*[argument.detach() for argument in arguments]))
            valid = trial.isfinite().all(1)
            arguments = [
                torch.where(valid.reshape(-1, *[1] * (a.ndim - 1)), a, a.detach())
                for a in arguments
            ]
        return _flatten(self.function(*arguments))


class Sources:
    """Numbers the sources, in blocks: one for each parameter, and then one for each formula."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self._parameters = parameters
        self._formulas: dict[int, _Formula] = {}
        self.starts = [1]
        self.inputs = [self._block((p.entries,), p.is_complex) for p in parameters]

    def _block(self, shape: Shape, is_complex: bool) -> Terms:
        weights = np.array([1, 1j] if is_complex else [1.0])
        numbers = np.arange(math.prod(shape) * len(weights)).reshape(-1, len(weights))
        start = self.starts[-1]
        self.starts.append(start + numbers.size)
        return Terms.of(shape, numbers // len(weights), 0, start + numbers, weights)

    def compute(
        self, function: Callable[..., Tensor], arguments: Sequence[Terms], shape: Shape
    ) -> Terms:
        """New sources that hold a function of some arrays, each with a leading batch axis."""
        maps = [ArrayMap(argument, self.starts) for argument in arguments]
        dtypes = [torch.complex128 if map_.is_complex else torch.float64 for map_ in maps]
        trial = [
            torch.ones(1, *map_.shape, dtype=dtype, device="cpu")
            for map_, dtype in zip(maps, dtypes, strict=True)
        ]
        self._formulas[len(self.starts) - 1] = _Formula(function, maps)
        is_complex = torch.complex128 in dtypes and function(*trial).is_complex()
        return self._block(shape, is_complex)

    def needed(self, blocks: Iterable[int]) -> tuple[int, ...]:
        """Some blocks and all that they are computed from, in the order of evaluation."""
        needed = set(blocks)
        for block, formula in reversed(self._formulas.items()):
            if block in needed:
                needed.update(*(argument.reads for argument in formula.arguments))
        return tuple(sorted(needed))

    def evaluate(
        self, blocks: tuple[int, ...], values: Sequence[Tensor], device: torch.device
    ) -> dict[int, Tensor]:
        tensors: dict[int, Tensor] = {}
        for block in blocks:
            if block < len(values):
                tensors[block] = _flatten(self._parameters[block].stored(values[block]))
            else:
                tensors[block] = self._formulas[block](tensors, device)
        return tensors
