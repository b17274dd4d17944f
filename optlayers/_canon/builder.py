"""A cone program while it is being written: its unknowns, its sources and its rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optlayers._canon.dense_rows import DenseRows
from optlayers._canon.ordering import is_range
from optlayers._canon.sources import Sources
from optlayers._canon.terms import Shape, Terms, positions
from optlayers._conic.cones.kinds import Kind


class RowBlock(NamedTuple):
    """Rows that lie in cones of one kind. `cones` has each one's size, side or exponent."""

    kind: Kind
    slack: Terms
    cones: Sequence[float]


class Piece(NamedTuple):
    """An array's part in a block: each entry, times its factor, is added to its row."""

    terms: Terms
    rows: np.ndarray
    factor: np.ndarray | float = 1.0


class ProgramBuilder:
    def __init__(self, sources: Sources) -> None:
        self.sources = sources
        self.dense_rows = DenseRows()
        self.blocks: list[RowBlock] = []
        self.n = self.m = 0
        self.variable_starts: list[int] = []

    def unknowns(self, shape: Shape) -> Terms:
        """An array of new unknowns."""
        entries = np.arange(math.prod(shape))
        self.variable_starts.append(self.n)
        start, self.n = self.n + 1, self.n + len(entries)
        return Terms.of(shape, entries, start + entries, 0, 1.0)

    def place(
        self, kind: Kind, pieces: Sequence[Piece], cones: Sequence[float] = ()
    ) -> list[Terms]:
        """Add a block, and return each piece's multiplier, whose sources are the rows."""
        size = 1 + max(int(piece.rows.max(initial=-1)) for piece in pieces)
        slack, multipliers = [], []
        for terms, rows, factor in pieces:
            factors, at = np.broadcast_to(factor, rows.shape).ravel(), rows.ravel()
            scaled = terms.scaled(factors[terms.entry] if np.ndim(factor) else factor)
            slack.append(scaled.move((size,), terms.entry if is_range(at) else at[terms.entry]))
            numbers = self.m + 1 + at
            multipliers.append(Terms.of(terms.shape, np.arange(len(at)), 0, numbers, factors))
        self.blocks.append(RowBlock(kind, Terms.total((size,), slack), cones))
        self.m += size
        return multipliers

    def require(self, kind: Kind, slack: Terms) -> Terms:
        """Require an array to be zero or nonnegative, and return its multiplier."""
        if slack.is_complex:
            return self.require(kind, slack.real) + self.require(kind, slack.imag).scaled(1j)
        return self.place(kind, [Piece(slack, positions(slack.shape))])[0]

    def auxiliary_variable(self, terms: Terms) -> Terms:
        """New unknowns that are required to equal an array."""
        if terms.is_complex:
            return self.auxiliary_variable(terms.real) + self.auxiliary_variable(terms.imag).scaled(
                1j
            )
        entries = terms.occupied
        copy = self.unknowns(entries.shape)
        self.require(Kind.ZERO, copy - terms.take(entries))
        return copy.move(terms.shape, entries)
