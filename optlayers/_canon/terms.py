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

from optlayers._canon.ordering import Selection, as_slice, is_range, is_uniform, matches, pick, sort

Shape = tuple[int, ...]

# The objective also has products of two unknowns i <= j, numbered i × PAIR + j.
PAIR = 2**32

# A sum this far below its addends is rounding. Kept, it would be scaled up into a real constraint.
CANCELLED = 1e-14


def positions(shape: Shape) -> np.ndarray:
    """The flat position of every entry. Entries are numbered in C order throughout."""
    return np.arange(math.prod(shape)).reshape(shape)


def _add_up(weights: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """The sums of the weights of each rank, with zero for what is only rounding."""
    count = int(rank[-1]) + 1
    sums = np.bincount(rank, weights.real, count).astype(float)
    if np.iscomplexobj(weights):
        sums = sums + 1j * np.bincount(rank, weights.imag, count)
    sizes = np.bincount(rank, abs(weights), count)
    cancelled = abs(sums) <= CANCELLED * sizes
    if sums[cancelled].any():  # whole numbers, such as times in microseconds, add up exactly
        is_whole = np.bincount(rank, weights != weights.round(), count) == 0
        cancelled &= (sums == 0) | ~is_whole | (sizes > 2**53)
    return np.where(cancelled & ~np.isinf(sums), 0, sums)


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
        keys = [np.asarray(key, np.int64) for key in (entry, unknown, source)]
        weights = np.asarray(weight, complex if np.iscomplexobj(weight) else float)
        fields = [field.reshape(-1) for field in np.broadcast_arrays(*keys, weights)]
        order, new = sort(*fields[:3])
        terms = Terms(shape, *fields).where(order)
        if not new.all():
            terms = replace(terms.where(new), weight=_add_up(terms.weight, np.cumsum(new) - 1))
        return terms.where(terms.weight != 0)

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
        if len(fields) == 1:
            return Terms.of(shape, *fields[0])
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
    def occupied(self) -> np.ndarray:
        """The entries that have terms, in order."""
        return self.entry[sort(self.entry)[1]]

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """Each term's index along every axis."""
        return np.unravel_index(self.entry, self.shape) if self.shape else ()

    def conj(self) -> "Terms":
        return replace(self, weight=self.weight.conj())

    def scaled(self, factor: complex | np.ndarray) -> "Terms":
        """Times a nonzero number, or one such number for each term."""
        if is_uniform(self.weight) and np.ndim(factor) == 0:
            return replace(self, weight=np.broadcast_to(self.weight[0] * factor, len(self)))
        return replace(self, weight=self.weight * factor)

    def reshape(self, shape: Shape) -> "Terms":
        return replace(self, shape=shape)

    def where(self, kept: Selection) -> "Terms":
        """Some of the terms."""
        kept = as_slice(kept)
        fields = (self.entry, self.unknown, self.source, self.weight)
        return Terms(self.shape, *(pick(field, kept) for field in fields))

    def move(self, shape: Shape, entry: ArrayLike) -> "Terms":
        """Send each term to a new entry, adding those that meet."""
        return Terms.of(shape, entry, self.unknown, self.source, self.weight)

    def take(self, entries: np.ndarray) -> "Terms":
        """The array of the entries at some flat positions."""
        if entries.size == self.size and is_range(entries.ravel()):
            return self.reshape(entries.shape)
        entry, term = matches(entries.ravel(), self.entry)
        entry = np.arange(entries.size) if isinstance(entry, slice) else entry
        return replace(self.where(term), shape=entries.shape, entry=entry)

    def between(self, start: int, end: int) -> "Terms":
        """The vector of some consecutive entries."""
        own = self.where(slice(*np.searchsorted(self.entry, [start, end])))
        return replace(own, shape=(end - start,), entry=own.entry - start)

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
