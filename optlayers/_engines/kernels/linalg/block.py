"""The dense block of a matrix, in one lane, stored without an index for each entry.

The block is a set of lines (rows, or columns if it is transposed) that have entries at the same
places. Each line is padded with zeros to whole vectors.
"""

from typing import NamedTuple

import numpy as np

from optlayers._engines.kernels.linalg.blas import PLAIN, TRANSPOSED, gemv
from optlayers._engines.kernels.linalg.lines import (
    COUNT,
    LARGEST,
    MAGNITUDES,
    PRODUCT,
    Rows,
    combine,
    fold_across,
    fold_along,
    stride_of,
    take_lines,
)
from optlayers._engines.kernels.linalg.vectors import clear, fill, nan_unless_finite, norm_inf
from optlayers._engines.kernels.simd.compiler import inline, kernel_if, present
from optlayers._engines.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    first_lane,
    largest_lane,
    maximum,
    sum_of_lanes,
)
from optlayers._engines.kernels.simd.spans import Arena, Indices, Span, as_vectors, take

_BLAS_AREA = 1_000_000  # entries, from which a product can use the threads that the BLAS is given

Entries = tuple[np.ndarray, np.ndarray]  # rows and columns

block_kernel = kernel_if(present)


class Outline(NamedTuple):
    lines: Indices
    places: Indices
    transposed: bool
    sources: Indices  # for each of the matrix's values, its entry in the tables, or -1 for a zero


class Block(NamedTuple):
    lines: Indices
    places: Indices
    transposed: bool
    sources: Indices
    values: Span
    work: Span  # room for a value for each place and each line, and one more
    changed: Span  # one value, which is set to 1 whenever the entries change


def find_block(rows: np.ndarray, columns: np.ndarray) -> Entries:
    """Rows and columns that cross in a large block, of which a quarter or more has entries."""
    nothing = np.empty(0, np.int64)
    degrees = np.bincount(rows, minlength=1)
    falling = np.sort(degrees)[::-1]
    # The largest rectangle under the degrees that is no thinner than a vector.
    heights = np.arange(1, len(falling) + 1)
    areas = falling * heights * (np.minimum(falling, heights) >= WIDTH)
    if not areas.any():
        return nothing, nothing
    tall = degrees >= max(falling[np.argmax(areas)] / 4, WIDTH)
    wide = np.bincount(columns[tall[rows]], minlength=columns.max(initial=0) + 1) > tall.sum() / 8
    degrees = np.bincount(rows[wide[columns]], minlength=len(degrees))
    tall = degrees > wide.sum() / 8
    if min(tall.sum(), wide.sum()) < WIDTH or 4 * degrees[tall].sum() < tall.sum() * wide.sum():
        return nothing, nothing
    return np.flatnonzero(tall), np.flatnonzero(wide)


class Storage:
    """A matrix's values: first the entries outside the block, in their order, and then the block.

    Attributes:
        rest: The rows and columns of the entries outside.
        positions: Where each entry lies among the values.
    """

    def __init__(
        self, entries: Entries, shape: tuple, tall: np.ndarray, wide: np.ndarray, transposed: bool
    ) -> None:
        lines, places = (wide, tall) if transposed else (tall, wide)
        stride = stride_of(len(places))
        area = len(lines) * stride
        # An entry's offset in the block is its row's plus its column's, and negative outside.
        of_rows, of_columns = (np.full(size, -area - 1) for size in shape)
        of_rows[tall] = np.arange(len(tall)) * (1 if transposed else stride)
        of_columns[wide] = np.arange(len(wide)) * (stride if transposed else 1)
        self.positions = of_rows[entries[0]] + of_columns[entries[1]]
        outside = np.flatnonzero(self.positions < 0)
        self.rest = entries[0][outside], entries[1][outside]
        self.positions += len(outside)
        self.positions[outside] = np.arange(len(outside))
        sources = np.full(len(outside) + area, -1, np.int32)
        sources[self.positions] = np.arange(len(self.positions), dtype=np.int32)
        self.outline = Outline(lines.astype(np.int64), places.astype(np.int64), transposed, sources)
        self.area = area


@block_kernel
def new_block(outline: Outline, values: Span, arena: Arena) -> Block:
    lines, places, transposed, sources = outline
    work = take_lines(arena, stride_of(len(places)) + len(lines) + 1)
    return Block(lines, places, transposed, sources, values, work, take(arena, 1))


@block_kernel
def change_flag(block: Block) -> Span:
    return block.changed


@block_kernel
def transpose(block: Block) -> Block:
    lines, places, transposed, sources, values, work, changed = block
    return Block(lines, places, not transposed, sources, values, work, changed)


@inline
def _fold_dense(values: Span, x: Span, out: Span, transposed: bool, how: int) -> None:
    if transposed:
        fold_across(Rows(values, len(out)), x, out, how)
    else:
        fold_along(Rows(values, len(x)), x, out, how)


@block_kernel
def fold(block: Block, x: Span, out: Span, how: int) -> None:
    """Combine the block's share of each row's result with what `out` holds.

    To count, x is one value, which is not negative.
    """
    lines, places, transposed, _, values, work, _ = block
    stride, count = stride_of(len(places)), len(lines)
    if not count:
        return
    along, across = work[:stride], work[stride : stride + count]
    sources, given, targets, found = places, along, lines, across
    if transposed:
        sources, given, targets, found = lines, across, places, along
    clear(work[: stride + count])
    for k in range(len(sources)):
        given[k] = x[0 if how == COUNT else sources[k]]
    if how == PRODUCT and len(values) > _BLAS_AREA:
        form = PLAIN if transposed else TRANSPOSED
        gemv((form, stride, count, 1.0, values, stride, given, 1, 0.0, found, 1))
    elif how == PRODUCT:  # each case is compiled without the others' branches
        _fold_dense(values, given, found, transposed, PRODUCT)
    elif how == MAGNITUDES:
        _fold_dense(values, given, found, transposed, MAGNITUDES)
    elif how == LARGEST:
        _fold_dense(values, given, found, transposed, LARGEST)
    else:
        _fold_dense(values, given, found, transposed, COUNT)
    for k in range(len(targets)):
        out[targets[k]] = combine(how, found[k], out[targets[k]])


@block_kernel
def count_above(block: Block, least: Lanes, out: Span) -> None:
    threshold = block.work[len(block.work) - 1 :]
    threshold[0] = least
    fold(block, threshold, out, COUNT)


@block_kernel
def rescale_sides(block: Block, left: Span, right: Span) -> None:
    lines, places, transposed, _, values, work, changed = block
    of_lines, of_places = (right, left) if transposed else (left, right)
    factors = work[: stride_of(len(places))]
    fill(factors, 0.0)
    for k in range(len(places)):
        factors[k] = of_places[places[k]]
    vectors = as_vectors(factors)
    for i in range(len(lines)):
        line, factor = as_vectors(values[i * len(factors) :]), first_lane(of_lines[lines[i]])
        for k in range(len(vectors)):
            line[k] *= factor * vectors[k]
    changed[0] = 1.0


@block_kernel
def read_diagonal(block: Block, out: Span) -> None:
    """For a block whose lines are its places."""
    for i in range(len(block.lines)):
        out[block.lines[i]] = block.values[i * (stride_of(len(block.places)) + 1)]


@block_kernel
def write_dense(block: Block, rows: Indices, columns: Indices, out: Span) -> None:
    """As `sparse.write_dense`."""
    lines, places, stride = block.lines, block.places, stride_of(len(block.places))
    of_lines, of_places = (columns, rows) if block.transposed else (rows, columns)
    for i in range(len(lines)):
        if of_lines[lines[i]] >= 0:
            line, target = block.values[i * stride :], out[of_lines[lines[i]] :]
            for k in range(len(places)):
                if of_places[places[k]] >= 0:
                    target[of_places[places[k]]] = line[k]


@block_kernel
def load(block: Block, values: Span, table: np.ndarray, samples: Indices) -> None:
    """Read a sample's entries into the matrix's values, which end with the block's."""
    sources, sample = block.sources, samples[0] if len(table) > 1 else 0
    for k in range(len(sources)):
        values[k] = table[sample, np.uint32(sources[k])] if sources[k] >= 0 else 0.0
    block.changed[0] = 1.0


@block_kernel
def measure(block: Block, out: Span) -> None:
    """Raise out[0] to the largest magnitude, and make out[1] NaN if an entry is not finite."""
    vectors = as_vectors(block.values)
    out[0] = maximum(largest_lane(norm_inf(vectors)), out[0])
    out[1] += sum_of_lanes(nan_unless_finite(vectors))
