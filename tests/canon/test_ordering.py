"""The shortcuts of sorting and matching, against Python's own sorting."""

import numpy as np
import pytest

from optlayers._canon.ordering import distinct, matches, pick


@pytest.mark.parametrize("scale", [1, -7, 2**60], ids=["small", "negative", "too wide to pack"])
@pytest.mark.parametrize("count", [0, 1, 200])
@pytest.mark.parametrize("in_order", [False, True])
def test_distinct_ranks_tuples(scale, count, in_order):
    rows = scale * np.random.default_rng(0).integers(4, size=(count, 2))
    rows = np.array(sorted(rows.tolist()), int).reshape(count, 2) if in_order else rows
    first, rank = distinct(rows[:, 0], np.broadcast_to(5, count), rows[:, 1])
    tuples = list(map(tuple, rows.tolist()))
    kinds = sorted(set(tuples))
    assert first.tolist() == [tuples.index(kind) for kind in kinds]
    assert rank.tolist() == [kinds.index(row) for row in tuples]


@pytest.mark.parametrize("ordered", [[0, 1, 2, 3], [0, 1, 2], [0, 0, 3, 3], []])
def test_matches_finds_every_pair(ordered):
    keys = np.array([3, 0, 2, 3])
    i, j = matches(keys, np.array(ordered, int))
    pairs = [
        (a, b) for a, key in enumerate(keys) for b, other in enumerate(ordered) if key == other
    ]
    assert list(zip(np.arange(4)[i], j, strict=True)) == pairs


@pytest.mark.parametrize("chosen", [np.array([True, False, True]), np.array([2, 2]), slice(1, 3)])
def test_one_value_stays_stored_once(chosen):
    picked = pick(np.broadcast_to(7.0, 3), chosen)
    assert picked.tolist() == [7, 7] and picked.strides == (0,)
