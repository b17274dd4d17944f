"""Arrays whose entries are sums of terms: weight × unknown × source.

An unknown is an entry of x. A source is a real number that torch supplies at each call: an entry of
a parameter, or of a function of parameters. Both are numbered from one, and zero stands for the
number 1, so constants are terms too. Nothing here is ever as large as the array's shape.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

Shape = tuple[int, ...]

# The objective also has products of two unknowns i <= j, numbered i × PAIR + j.
PAIR = 2**32

# A sum this far below its addends is rounding. Kept, it would be scaled up into a real constraint.
CANCELLED = 1e-14


def distinct(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One position of each distinct tuple of keys, in sorted order, and each position's rank."""
    order = np.lexsort([key for key in keys[:0:-1] if key.any()] + [keys[0]])
    new = np.zeros(len(order), bool)
    new[:1] = True
    for key in keys:
        new[1:] |= np.diff(key[order]) != 0
    rank = np.empty(len(order), np.int64)
    rank[order] = np.cumsum(new) - 1
    return order[new], rank


def matches(keys: np.ndarray, ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All (i, j) with keys[i] == ordered[j], where `ordered` is sorted."""
    start = np.searchsorted(ordered, keys)
    count = np.searchsorted(ordered, keys, side="right") - start
    i = np.repeat(np.arange(len(keys)), count)
    return i, np.arange(len(i)) + (start - np.cumsum(count) + count)[i]


def positions(shape: Shape) -> np.ndarray:
    """The flat position of every entry. Entries are numbered in C order throughout."""
    return np.arange(math.prod(shape)).reshape(shape)


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of an array, sorted, with none twice and none zero. Weights may be complex."""

    shape: Shape
    entry: np.ndarray
    unknown: np.ndarray
    source: np.ndarray
    weight: np.ndarray

    @staticmethod
    def of(
        shape: Shape, entry: ArrayLike, unknown: ArrayLike, source: ArrayLike, weight: ArrayLike
    ) -> "Terms":
        """Collect terms that come in any order."""
        *keys, weights = map(np.ravel, np.broadcast_arrays(entry, unknown, source, weight))
        first, rank = distinct(*keys)
        sums = np.bincount(rank, weights.real, len(first)).astype(float)
        if np.iscomplexobj(weights):
            sums = sums + 1j * np.bincount(rank, weights.imag, len(first))
        sizes = np.bincount(rank, abs(weights), len(first))
        cancelled = abs(sums) <= CANCELLED * sizes
        if sums[cancelled].any():  # whole numbers, such as times in microseconds, add up exactly
            is_whole = np.bincount(rank, weights != weights.round(), len(first)) == 0
            cancelled &= (sums == 0) | ~is_whole | (sizes > 2**53)
        kept = ~cancelled | np.isinf(sums)
        entry, unknown, source = (key[first[kept]].astype(np.int64) for key in keys)
        return Terms(shape, entry, unknown, source, sums[kept])

    @staticmethod
    def constant(value: ArrayLike | sp.sparray) -> "Terms":
        if sp.issparse(value):
            stored = sp.coo_array(value)
            entry = np.ravel_multi_index(stored.coords, stored.shape)
            return Terms.of(stored.shape, entry, 0, 0, stored.data * 1.0)
        dense = np.asarray(value) * 1.0
        entry = np.flatnonzero(dense)
        return Terms.of(dense.shape, entry, 0, 0, dense.ravel()[entry])

    @staticmethod
    def total(shape: Shape, parts: Sequence["Terms"]) -> "Terms":
        fields = [(part.entry, part.unknown, part.source, part.weight) for part in parts]
        return Terms.of(shape, *map(np.concatenate, zip(*fields, strict=True)))

    def __len__(self) -> int:
        return len(self.entry)

    def __add__(self, other: "Terms") -> "Terms":
        return Terms.total(self.shape, [self, other])

    def __neg__(self) -> "Terms":
        return replace(self, weight=-self.weight)

    def __sub__(self, other: "Terms") -> "Terms":
        return self + -other

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def has_unknowns(self) -> bool:
        return bool(self.unknown.any())

    @property
    def has_sources(self) -> bool:
        return bool(self.source.any())

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.weight)

    @property
    def real(self) -> "Terms":
        return replace(self, weight=self.weight.real).where(self.weight.real != 0)

    @property
    def imag(self) -> "Terms":
        return replace(self, weight=self.weight.imag).where(self.weight.imag != 0)

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """Each term's index along every axis."""
        return np.unravel_index(self.entry, self.shape) if self.shape else ()

    def conj(self) -> "Terms":
        return replace(self, weight=self.weight.conj())

    def scaled(self, factor: complex | np.ndarray) -> "Terms":
        """Times a nonzero number, or one such number for each term."""
        return replace(self, weight=self.weight * factor)

    def reshape(self, shape: Shape) -> "Terms":
        return replace(self, shape=shape)

    def where(self, kept: np.ndarray) -> "Terms":
        """Some of the terms."""
        fields = (self.entry, self.unknown, self.source, self.weight)
        return Terms(self.shape, *(field[kept] for field in fields))

    def move(self, shape: Shape, entry: ArrayLike) -> "Terms":
        """Send each term to a new entry, adding those that meet."""
        return Terms.of(shape, entry, self.unknown, self.source, self.weight)

    def take(self, entries: np.ndarray) -> "Terms":
        """The array of the entries at some flat positions."""
        entry, term = matches(entries.ravel(), self.entry)
        return replace(self.where(term), shape=entries.shape, entry=entry)

    def broadcast(self, shape: Shape) -> "Terms":
        if self.size == math.prod(shape):
            return self.reshape(shape)
        return self.take(np.broadcast_to(positions(self.shape if self.size > 1 else ()), shape))

    def transpose(self, axes: Sequence[int]) -> "Terms":
        if self.size <= 1 or len(axes) < 2:
            return self.reshape(tuple(self.shape[axis] for axis in axes))
        shape, at = tuple(self.shape[axis] for axis in axes), self.coordinates
        return self.move(shape, np.ravel_multi_index([at[axis] for axis in axes], shape))

    def adjoint(self) -> "Terms":
        """The conjugate transpose over the last two axes."""
        return self.transpose([*range(len(self.shape) - 2), -1, -2]).conj()

    def sum(self, axes: Sequence[int]) -> "Terms":
        """The sum over some axes, which stay with length one."""
        summed = {axis % len(self.shape) for axis in axes}
        shape = tuple(1 if axis in summed else n for axis, n in enumerate(self.shape))
        if math.prod(shape) <= 1:
            return self.move(shape, 0)
        return self.move(shape, np.ravel_multi_index(self.coordinates, shape, mode="clip"))
