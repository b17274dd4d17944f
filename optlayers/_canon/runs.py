"""The maps to and from cone data as tables, for compiled code to follow.

A run is a stretch of terms with one weight, whose positions advance by fixed steps. A dense
parameter is copied by one run, and its gradient takes one run for each of its rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optlayers._canon.maps import VectorMap, owners
from optlayers._canon.ordering import is_uniform
from optlayers._canon.sources import Sources
from optlayers._canon.terms import Terms
from optlayers._conic.standard_form import Pattern

X, Y, ONE = range(3)  # the blocks of a point: x, y and the number 1

# The block that some terms read or write, one for all or one each, and their positions in it.
Operand = tuple[int | np.ndarray, np.ndarray]


class Runs(NamedTuple):
    """`places` has shape (runs, operands, 3), for a block, a first position and a step."""

    places: np.ndarray
    lengths: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(weights: np.ndarray, *operands: Operand) -> "Runs":
        blocks = [block for block, _ in operands if isinstance(block, np.ndarray)]
        firsts = _firsts([weights, *blocks], [positions for _, positions in operands])
        lengths = np.diff(firsts, append=len(weights))
        places = np.empty((len(firsts), len(operands), 3), np.intp)
        for i, (block, positions) in enumerate(operands):
            places[:, i, 0] = block[firsts] if isinstance(block, np.ndarray) else block
            places[:, i, 1] = positions[firsts]
            places[:, i, 2] = positions[firsts + (lengths > 1)] - positions[firsts]
        return Runs(places, lengths, weights[firsts])

    @staticmethod
    def join(parts: Sequence["Runs"]) -> "Runs":
        return Runs(*map(np.concatenate, zip(*parts, strict=True)))

    def transposed(self) -> "Runs":
        """The runs of a map's transpose."""
        return self._replace(places=self.places[:, ::-1].copy())


def _firsts(fixed: list[np.ndarray], moving: list[np.ndarray]) -> np.ndarray:
    """The first term of each run. Within a run `fixed` stay, and `moving` take equal steps."""
    count = len(fixed[0])
    if count < 3:
        return np.arange(count)
    linked = np.logical_and.reduce([array[1:] == array[:-1] for array in fixed])
    straight = linked[1:] & linked[:-1]  # whether a term and the next two would make a run
    for positions in moving:
        steps = np.diff(positions)
        straight &= steps[1:] == steps[:-1]
    # A term follows the one before if it is the third of such a triple, or the second of a triple
    # whose first term does not end an earlier one.
    triple = np.concatenate([[False, False], straight, [False]])
    follows = triple[1:-1] | (triple[2:] & ~triple[:-2])
    return np.flatnonzero(np.append(True, ~follows))


def _read(terms: Terms, starts: np.ndarray) -> tuple[Terms, Operand]:
    """The terms that have a source, in an order that makes long runs, and where they read."""
    terms = terms.where(terms.source != 0)
    # A sum repeats its entry, and a symmetric matrix its sources: take all firsts, then seconds.
    for key in (terms.entry, terms.source):
        if (repeats := key[1:] == key[:-1]).any():
            index = np.arange(len(key))
            rank = index - np.maximum.accumulate(index * np.append(True, ~repeats))
            terms = terms.where(np.argsort(rank, kind="stable"))
    blocks = owners(terms, starts)
    return terms, (blocks, terms.source - starts[blocks[:1] if is_uniform(blocks) else blocks])


def _linear(parts: Sequence[tuple[Terms, Operand]]) -> Runs:
    """part[entry] += weight × block[position], for arrays whose sources are in blocks."""
    return Runs.join([Runs.of(t.weight, (i, t.entry), at) for i, (t, at) in enumerate(parts)])


def _copies(arrays: dict[int, np.ndarray], block: int) -> Runs:
    """part += array, for the arrays of some parts, which lie end to end in one block."""
    lengths = np.array([len(array) for array in arrays.values()], np.intp)
    firsts = np.cumsum(lengths) - lengths
    places = [[(i, 0, 1), (block, first, 1)] for i, first in zip(arrays, firsts, strict=True)]
    return Runs(np.array(places, np.intp), lengths, np.ones(len(lengths)))


def _gradient(pattern: Pattern, parts: Sequence[tuple[Terms, Operand]]) -> Runs:
    """block[position] += weight × (z_i v_j + v_i z_j), with z = (x, y, 1) and v = (u, w, 0).

    That one form covers ∂P = -(ux' + xu')/2, ∂q = -u, ∂A = -(yu' + wx') and ∂b = w.
    """
    (P, in_P), (q, in_q), (A, in_A), (b, in_b) = parts
    P_rows, P_columns = (X, pattern.P_rows[P.entry]), (X, pattern.P_columns[P.entry])
    A_rows, A_columns = (Y, pattern.A_rows[A.entry]), (X, pattern.A_columns[A.entry])
    runs = Runs.join(
        [
            Runs.of(P.weight / -2, in_P, P_rows, P_columns),
            Runs.of(-q.weight, in_q, (ONE, 0 * q.entry), (X, q.entry)),
            Runs.of(-A.weight, in_A, A_rows, A_columns),
            Runs.of(b.weight, in_b, (ONE, 0 * b.entry), (Y, b.entry)),
        ]
    )
    # The form is symmetric in i and j, and the kernel is fastest where i stands still.
    moves = runs.places[:, 1, 2] != 0
    runs.places[moves] = runs.places[moves][:, [0, 2, 1]]
    return runs


class Tables(NamedTuple):
    """A program's maps, as runs.

    Attributes:
        maps: From the blocks of sources to P, q, A and b, in torch.
        data: The same, as runs. They also write the 1 of a point that follows those four.
        constants: The constant terms, end to end. The runs read them as the last block of sources.
        gradient: From a point and its adjoint to the gradients of the blocks.
        outputs: From x and y to the outputs.
        cotangents: The transpose of that.
    """

    maps: list[VectorMap]
    data: Runs
    constants: np.ndarray
    gradient: Runs
    outputs: Runs
    cotangents: Runs


def tabulate(
    pattern: Pattern,
    sources: Sources,
    data: Sequence[Terms],
    maps: Sequence[VectorMap],
    outputs: Sequence[Terms],
    point_starts: Sequence[int],
) -> Tables:
    """The tables of some data and outputs. `maps` are those of the data, and may serve again."""
    plain, starts = [sources.without_sums(part) for part in data], np.asarray(sources.starts)
    maps = [
        linear if new is old else VectorMap(new, sources.starts)
        for new, old, linear in zip(plain, data, maps, strict=True)
    ]
    parts = [_read(part, starts) for part in plain]
    reading = _linear([_read(output, np.asarray(point_starts)) for output in outputs])
    fixed = {i: part.where(part.source == 0) for i, part in enumerate(data) if maps[i].reads}
    constants: dict[int, np.ndarray] = {
        i: np.bincount(t.entry, t.weight, t.size) for i, t in fixed.items() if len(t)
    }
    constants[len(data) + ONE] = np.ones(1)
    writing = Runs.join([_copies(constants, len(starts) - 1), _linear(parts)])
    joined, gradient = np.concatenate(list(constants.values())), _gradient(pattern, parts)
    return Tables(maps, writing, joined, gradient, reading, reading.transposed())
