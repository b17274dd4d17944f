"""Kernels compute what Python does with the same source, in all that we lower ourselves."""

import itertools
from typing import NamedTuple

import numpy as np
import pytest

from optlayers._engines.kernels.simd.compiler import entry, inline, kernel


class Five(NamedTuple):
    """It has enough fields to go by its address."""

    a: int
    b: float
    flag: bool
    pair: tuple[int, int]


@kernel
def advanced(five):
    if five.a > 100:
        raise ValueError("too large")
    return Five(five.a + five.pair[0], 2 * five.b, not five.flag, (five.pair[1], five.a))


@inline
def weighed(first, second):
    return first.a + 3 * second.b + (5 if second.flag else 7) * first.pair[1]


def carry_tuples(start, rounds):
    """The last round's tuple must outlive the call that gives the next."""
    older, total = Five(start, 0.5, True, (1, 2)), 0.0
    for _ in range(rounds):
        newer = advanced(older)
        if newer.flag:
            only_here = advanced(newer)
            total += weighed(only_here, older)
        total += weighed(older, newer)
        older = newer
    return total


def loop(start, stop, step):
    total = 0
    for i in range(start, stop, step):
        for j in range(i):
            if j == 4:
                break
            if j % 2:
                continue
            total = 3 * total + j
        total -= i
    return total


def test_tuples_and_an_error_pass_through_calls():
    compiled = entry(carry_tuples)
    for rounds in range(6):
        assert compiled(1, rounds) == carry_tuples(1, rounds)
    with pytest.raises(ValueError, match="too large"):
        compiled(100, 3)


def test_loops_of_every_direction_and_length():
    compiled, ends = entry(loop), (-3, 0, 1, 6)
    for start, stop, step in itertools.product(ends, ends, (-4, -1, 1, 2, 9)):
        assert compiled(start, np.int32(stop), step) == loop(start, stop, step)
