"""Safeguarded Newton steps for the one-dimensional equations of the curved cones."""

from typing import NamedTuple

from optlayers._engines.kernels.simd.compiler import inline
from optlayers._engines.kernels.simd.lanes import Lanes, Mask, maximum, minimum, where

MAX_STEPS = 100  # more than bisection alone would need
_LAST_STEP = 1e-9  # a Newton step this short leaves an error of its square


class Search(NamedTuple):
    root: Lanes
    low: Lanes
    high: Lanes
    step: Lanes
    earlier_step: Lanes
    running: Mask


@inline
def begin(guess: Lanes, low: Lanes, high: Lanes, running: Mask) -> Search:
    length = 4.0 * (high - low)
    return Search(minimum(maximum(guess, low), high), low, high, length, length, running)


@inline
def narrow(search: Search, value: Lanes, slope: Lanes) -> Search:
    """One step on an increasing function: Newton's, or a bisection if that is not closing in."""
    root = search.root
    low, high = where(value < 0.0, root, search.low), where(value < 0.0, search.high, root)
    newton = root - value / slope
    # The root often lies within rounding of an end, so a step beyond an end stops there.
    target = minimum(maximum(newton, low), high)
    length, size = abs(newton - root), 1.0 + abs(root)
    settled = (length <= _LAST_STEP * size) | (high - low <= 4e-16 * size)
    closing = (slope > 0.0) & (length < 0.5 * search.earlier_step)
    target = where(closing | settled, target, 0.5 * (low + high))
    target = where(search.running, target, root)
    running = search.running & ~settled & (value == value)
    return Search(target, low, high, abs(target - root), search.step, running)
