"""The numbers that torch supplies at each call: the parameters, and functions of them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from optlayers._canon.maps import ArrayMap
from optlayers._canon.ordering import matches
from optlayers._canon.parameters import SMALL_SIDE, Parameter
from optlayers._canon.terms import Shape, Terms


def _flatten(value: Tensor) -> Tensor:
    """(batch, *shape) as (batch, entries), a complex entry as two real ones."""
    if value.is_complex():
        value = torch.view_as_real(value.resolve_conj())
    return value if value.ndim == 2 else value.reshape(value.shape[0], math.prod(value.shape[1:]))


class _Formula(NamedTuple):
    """A torch function of arrays that are affine in earlier sources."""

    function: Callable[..., Tensor]
    arguments: list[ArrayMap]


def _gives_complex(function: Callable[..., Tensor], arguments: list[ArrayMap]) -> bool:
    if not any(argument.is_complex for argument in arguments):
        return False
    ones = [np.ones((1, *a.shape), complex if a.is_complex else float) for a in arguments]
    return function(*map(torch.from_numpy, ones)).is_complex()


class Sources:
    """Numbers the sources, in blocks: one for each parameter, and then one for each formula."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self._parameters = parameters
        self._formulas: dict[int, _Formula] = {}
        self._sums: list[Terms] = []  # formulas that are linear, by the numbers of their sources
        self.starts = [1]
        self.inputs = [self._block((p.entries,), p.is_complex) for p in parameters]

    def _block(self, shape: Shape, is_complex: bool) -> Terms:
        start, numbers = self.starts[-1], np.arange(math.prod(shape) * (1 + is_complex))
        self.starts.append(start + len(numbers))
        if is_complex:
            return Terms.of(shape, numbers // 2, 0, start + numbers, np.where(numbers % 2, 1j, 1))
        return Terms.of(shape, numbers, 0, start + numbers, 1.0)

    def compute(
        self, function: Callable[..., Tensor], arguments: Sequence[Terms], shape: Shape
    ) -> Terms:
        """New sources that hold a function of some arrays, each with a leading batch axis."""
        maps = [ArrayMap(argument, self.starts) for argument in arguments]
        self._formulas[len(self.starts) - 1] = _Formula(function, maps)
        return self._block(shape, _gives_complex(function, maps))

    def arguments(self) -> set[int]:
        """The blocks that some formula reads."""
        return {i for f in self._formulas.values() for part in f.arguments for i in part.reads}

    def plus_transpose(self, matrix: Terms) -> Terms:
        """New sources that hold M + M', for a matrix or a stack of them."""
        new = self.compute(lambda value: value + value.mT, [matrix], matrix.shape)
        if matrix.shape[-1] <= SMALL_SIDE and not matrix.is_complex:
            total = matrix + matrix.adjoint()
            self._sums.append(replace(total, entry=new.source[total.entry]))
        return new

    def without_sums(self, terms: Terms) -> Terms:
        """The same array, with the addends of each small M + M' in place of their sum."""
        if not self._sums:
            return terms
        sums = Terms.total((self.starts[-1],), self._sums)
        is_sum = np.isin(terms.source, sums.entry)
        if not is_sum.any():
            return terms
        own = terms.where(is_sum)
        i, j = matches(own.source, sums.entry)
        weights = own.weight[i] * sums.weight[j]
        return terms.where(~is_sum) + Terms.of(own.shape, own.entry[i], 0, sums.source[j], weights)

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
                function, arguments = self._formulas[block]
                tensors[block] = _flatten(function(*[a(tensors, device) for a in arguments]))
        return tensors
