"""Sorting and matching of index arrays, in linear time where they are in order already.

Those of a dense parameter nearly always are. An array that holds one value throughout is stored
once, with a stride of zero, and stays so.
"""

import math
from collections.abc import Sequence

import numpy as np

Selection = np.ndarray | slice  # positions, a mask, or `ALL`
ALL = slice(None)


def is_uniform(array: np.ndarray) -> bool:
    """Whether a vector is one value, stored once."""
    return array.strides == (0,) and len(array) > 0


def pick(array: np.ndarray, chosen: Selection) -> np.ndarray:
    """array[chosen], which takes no memory if the array takes none."""
    if isinstance(chosen, slice) or not is_uniform(array):
        return array[chosen]
    count = int(np.count_nonzero(chosen)) if chosen.dtype == bool else len(chosen)
    return np.broadcast_to(array[0], count)


def as_slice(chosen: Selection) -> Selection:
    """A mask as a slice, which copies nothing, if it chooses all from some position on."""
    if isinstance(chosen, slice) or chosen.dtype != bool or not len(chosen):
        return chosen
    first = int(chosen.argmax())
    return slice(first, None) if chosen[first:].all() else chosen


def is_range(array: np.ndarray, start: int = 0) -> bool:
    """Whether a vector of integers counts up from `start`."""
    if len(array) == 0:
        return True
    ends = array[0] == start and array[-1] == start + len(array) - 1
    return bool(ends and (array[1:] > array[:-1]).all())


def _neighbours(keys: Sequence[np.ndarray]) -> tuple[bool, np.ndarray]:
    """Whether tuples of keys are sorted, and if so, which of them equal the one before."""
    tied = np.ones(max(len(keys[0]) - 1, 0), bool)
    for key in keys:
        if not is_uniform(key) and tied.any():
            if (tied & (key[1:] < key[:-1])).any():
                return False, tied
            tied &= key[1:] == key[:-1]
    return True, tied


def _packed(keys: Sequence[np.ndarray]) -> np.ndarray | None:
    """One integer that sorts as each tuple of keys does, if it fits 63 bits."""
    spans = [int(key.max()) - int(key.min()) + 1 for key in keys]
    if math.prod(spans) >= 2**63:
        return None
    packed = np.zeros(len(keys[0]), np.int64)
    for key, span in zip(keys, spans, strict=True):
        if span > 1:
            packed *= span
            packed += key
            packed -= key.min()
    return packed


def sort(*keys: np.ndarray) -> tuple[Selection, np.ndarray]:
    """The stable order of tuples of integer keys, and which in that order differ from the last."""
    order: Selection = ALL
    is_sorted, tied = _neighbours(keys)
    if not is_sorted and (packed := _packed(keys)) is not None:
        order = np.argsort(packed, kind="stable")  # this merges sorted stretches
        tied = _neighbours([packed[order]])[1]
    elif not is_sorted:
        order = np.lexsort(keys[::-1])
        tied = _neighbours([key[order] for key in keys])[1]
    return order, np.append(True, ~tied)[: len(keys[0])]


def distinct(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One position of each distinct tuple of keys, in sorted order, and each position's rank."""
    order, new = sort(*keys)
    rank = np.empty(len(new), np.int64)
    rank[order] = np.cumsum(new) - 1
    return np.flatnonzero(new) if isinstance(order, slice) else order[new], rank


def matches(keys: np.ndarray, ordered: np.ndarray) -> tuple[Selection, np.ndarray]:
    """All (i, j) with keys[i] == ordered[j], where `ordered` is sorted. `ALL` is each i once."""
    if len(keys) and is_range(ordered) and 0 <= keys.min() <= keys.max() < len(ordered):
        return ALL, keys
    start = np.searchsorted(ordered, keys)
    count = np.searchsorted(ordered, keys, side="right") - start
    i = np.repeat(np.arange(len(keys)), count)
    return i, np.arange(len(i)) + (start - np.cumsum(count) + count)[i]
