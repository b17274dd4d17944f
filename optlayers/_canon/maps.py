"""Affine maps in torch, from a few (batch, entries) tensors to one, in as few operations as can be.

A tensor that the batch shares has one row, and so has whatever is made of such tensors alone.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from optlayers._canon.ordering import is_range
from optlayers._canon.terms import Terms
from optlayers._conic.matvec import gather, scatter_add

SMALL = 4096  # a dense matrix of this many entries costs less than a second torch operation
MOST_SEGMENTS = 8  # for each tensor read; beyond this, one scatter costs less than a `cat`


class Stored:
    """A constant tensor that follows the inputs' device, and that no `Module.to` can round."""

    def __init__(self, array: np.ndarray) -> None:
        with torch.inference_mode(False):
            self._cpu = torch.from_numpy(np.array(array, order="C"))
        self._copies: dict[torch.device, Tensor] = {}

    def on(self, device: torch.device) -> Tensor:
        if device.type == "cpu":
            return self._cpu
        if torch.compiler.is_compiling():
            return self._cpu.to(device)
        if device in self._copies:
            return self._copies[device]
        with torch.inference_mode(False):
            copy = self._cpu.to(device)
        # A tensor made inside a torch.func transform must not outlive it.
        if type(copy) is Tensor and torch.func.debug_unwrap(copy) is copy:
            self._copies[device] = copy
        return copy


class _Dense:
    """v ↦ base + vM."""

    def __init__(self, terms: Terms, width: int) -> None:
        matrix = np.zeros((width, terms.size))
        matrix[terms.source, terms.entry] = terms.weight
        self.matrix = Stored(matrix)

    def __call__(self, v: Tensor, base: Tensor | None) -> Tensor:
        matrix = self.matrix.on(v.device)
        return v @ matrix if base is None else base + v @ matrix

    def transposed(self, g: Tensor) -> Tensor:
        return g @ self.matrix.on(g.device).T


class _Sparse:
    """v ↦ base + scatter(weights × gather(v)), without the steps that would change nothing."""

    def __init__(self, terms: Terms, width: int) -> None:
        self.size, self.count, self.width = terms.size, len(terms), width
        self.start = int(terms.source[0]) if len(terms) else 0
        self.is_whole = self.count == width
        is_slice = is_range(terms.source, self.start)
        self.gather = None if is_slice else Stored(terms.source)
        weights = terms.weight[:1] if (terms.weight == terms.weight[:1]).all() else terms.weight
        self.weights = None if (weights == 1).all() else Stored(weights)
        in_place = self.count == self.size and is_range(terms.entry)
        self.scatter = None if in_place else Stored(terms.entry)

    def __call__(self, v: Tensor, base: Tensor | None) -> Tensor:
        if self.gather is not None:
            v = v.gather(1, self.gather.on(v.device).expand(v.shape[0], -1))
        elif not self.is_whole:
            v = v.narrow(1, self.start, self.count)
        if self.weights is not None:
            v = v * self.weights.on(v.device)
        if self.scatter is not None:
            targets = self.scatter.on(v.device).expand(v.shape[0], -1)
            v = v.new_zeros(v.shape[0], self.size).scatter_add(1, targets, v)
        return v if base is None else base + v

    def transposed(self, g: Tensor) -> Tensor:
        if self.scatter is not None:
            g = gather(g, self.scatter.on(g.device))
        if self.weights is not None:
            g = g * self.weights.on(g.device)
        if self.gather is not None:
            return scatter_add(g.new_zeros(1, self.width), self.gather.on(g.device), g)
        return pad(g, (self.start, self.width - self.start - self.count))


def _link(terms: Terms, width: int) -> _Dense | _Sparse:
    sparse = _Sparse(terms, width)
    if sparse.scatter is not None and terms.size * width <= SMALL + 8 * len(terms):
        return _Dense(terms, width)
    return sparse


class _Segment:
    """Consecutive entries of a map: a constant, plus a link from each tensor that they use."""

    def __init__(self, terms: Terms, starts: np.ndarray) -> None:
        owner = owners(terms, starts)
        self.size, self.links = terms.size, []
        for i in _occurring(owner).tolist():
            own = terms.where(owner == i)
            local = Terms(own.shape, own.entry, own.unknown, own.source - starts[i], own.weight)
            self.links.append((i, _link(local, int(starts[i + 1] - starts[i]))))
        fixed = terms.where(owner < 0)
        constant = np.zeros((1, terms.size))
        constant[0, fixed.entry] = fixed.weight
        self.constant = Stored(constant) if len(fixed) or not self.links else None

    def __call__(self, tensors: Mapping[int, Tensor], device: torch.device) -> Tensor:
        result = None if self.constant is None else self.constant.on(device)
        for i, link in self.links:
            result = link(tensors[i], result)
        assert result is not None
        return result


def owners(terms: Terms, starts: np.ndarray) -> np.ndarray:
    """The tensor that each term reads, or -1 for a constant."""
    if len(terms):
        low, high = np.searchsorted(starts, [terms.source.min(), terms.source.max()], side="right")
        if low == high:
            return np.broadcast_to(low - 1, len(terms))
    return np.searchsorted(starts, terms.source, side="right") - 1


def _occurring(owner: np.ndarray) -> np.ndarray:
    """The tensors that are read at all."""
    kinds = np.unique(np.append(owner[:1], owner[1:][owner[1:] != owner[:-1]]))
    return kinds[kinds >= 0]


def _cuts(terms: Terms, starts: np.ndarray) -> list[int]:
    """Where to cut a map into segments that each read one tensor, if that pays."""
    owner = np.full(terms.size, -1)
    owner[terms.entry] = owners(terms, starts)  # an entry's last term reads the latest tensor
    changes = np.flatnonzero(owner[1:] != owner[:-1]) + 1
    read = _occurring(owner)
    is_small = len(read) == 1 and terms.size * np.diff(starts)[read[0]] <= SMALL
    pays = not is_small and len(changes) < MOST_SEGMENTS * len(read)
    return [0, *(changes.tolist() if pays else []), terms.size]


class VectorMap:
    """Evaluates real terms without unknowns. Tensor i holds the sources from `starts[i]` on."""

    def __init__(self, terms: Terms, starts: Sequence[int]) -> None:
        edges, self.size = np.asarray(starts), terms.size
        cuts = pairwise(_cuts(terms, edges))
        self.segments = [_Segment(terms.between(start, end), edges) for start, end in cuts]
        self.reads = {i for segment in self.segments for i, _ in segment.links}

    def __call__(self, tensors: Mapping[int, Tensor], device: torch.device) -> Tensor:
        if len(self.segments) == 1:
            return self.segments[0](tensors, device)
        parts = [segment(tensors, device) for segment in self.segments]
        batched = [part.shape[0] for part in parts if part.shape[0] != 1]
        if batched:
            parts = [part.expand(batched[0], -1) for part in parts]
        return torch.cat(parts, 1)

    def transposed(self, cotangent: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Addends of the cotangents of the tensors that are read, each after its tensor's index."""
        parts = cotangent.split([segment.size for segment in self.segments], 1)
        for segment, part in zip(self.segments, parts, strict=True):
            yield from ((i, link.transposed(part)) for i, link in segment.links)


class ArrayMap:
    """A `VectorMap` whose result has a shape, and may be complex."""

    def __init__(self, terms: Terms, starts: Sequence[int]) -> None:
        self.shape, self.is_complex = terms.shape, terms.is_complex
        self.real = VectorMap(terms.real, starts)
        self.imag = VectorMap(terms.imag, starts) if terms.is_complex else None
        self.reads = self.real.reads | (self.imag.reads if self.imag else set())
        consecutive = len(terms) == terms.size and (np.diff(terms.source) == 1).all()
        self.is_view = bool(consecutive and (terms.weight == 1).all())

    def __call__(self, tensors: Mapping[int, Tensor], device: torch.device) -> Tensor:
        flat = self.real(tensors, device)
        if self.imag is not None:
            flat = torch.complex(*torch.broadcast_tensors(flat, self.imag(tensors, device)))
        return flat if len(self.shape) == 1 else flat.reshape(flat.shape[0], *self.shape)
