"""Seeded cone programs with known answers, and a tally of how a backend does on them."""

from tests.support.planted.problems import KINDS, SAMPLES, Planted, plant
from tests.support.planted.verdicts import FAULTS, judge, tally, through_engine, through_layer

__all__ = [
    "FAULTS",
    "KINDS",
    "SAMPLES",
    "Planted",
    "judge",
    "plant",
    "tally",
    "through_engine",
    "through_layer",
]
