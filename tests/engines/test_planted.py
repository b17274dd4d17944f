"""A quick sample of `python -m tests.support.planted`."""

import functools

import pytest

from tests.support.planted import FAULTS, disturbed, tally, through_layer


@pytest.mark.parametrize(("backend", "seeds"), [("auto", range(20)), ("pdhg", range(20, 25))])
def test_nothing_is_silently_wrong(backend, seeds):
    counts = tally(functools.partial(through_layer, backend=backend), seeds, count=5)
    assert not any(counts[fault] for fault in FAULTS)
    assert counts["right"] >= (0.99 if backend == "auto" else 0.9) * counts.total()


def test_the_hardest_disturbances_that_a_long_run_has_found():
    seeds = 2035, 2328, 2626, 2680, 2704, 2753, 3180, 3334, 3789, 4768, 4947, 5991
    seeds += 10273, 10292, 11172, 11513, 12192, 14496, 14938, 16985
    seeds += 47000, 47134, 60172, 81639, 87679
    assert set(disturbed.tally(seeds)) == {"right"}


def test_nothing_is_silently_wrong_after_a_disturbance():
    counts = disturbed.tally([*range(39), 40, 56, 72, 103, 1234, 1354], count=6)
    assert not any(counts[fault] for fault in FAULTS)
    assert counts["right"] >= 0.995 * counts.total()
