"""The order and the pattern of an LDL' factorization, found once for a layer."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from optlayers._engines.kernels.simd.compiler import entry
from optlayers._engines.kernels.simd.spans import Indices, spans


class Elimination(NamedTuple):
    """L by columns, in the order of elimination, each with its diagonal entry first.

    `nodes` names each entry's row in the matrix's own numbering, so that a solve needs no
    permutation. Column j is updated by the columns in `sources`, whose entries in row j are at
    `places`. Its updates of each kind start at `updates[KINDS * j + kind]`.
    """

    starts: Indices
    nodes: Indices
    updates: Indices
    sources: Indices
    places: Indices


# Four sources with the same rows update a panel of four columns, or one; the rest go singly.
PANEL, FOUR, SINGLE, KINDS = range(4)


def _graph(size: int, rows: np.ndarray, columns: np.ndarray) -> sp.csc_array:
    graph = sp.csc_array(((rows != columns) * 1.0, (rows, columns)), (size, size))
    return sp.csc_array((graph + graph.T).astype(bool), dtype=float)


def minimum_degree(
    size: int, rows: np.ndarray, columns: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """Some nodes of a pattern, in an order that suits the graph among them."""
    return nodes[_order(_graph(size, rows, columns)[nodes][:, nodes])]


def _order(graph: sp.csc_array) -> np.ndarray:
    """The nodes by minimum degree. That method crawls on very dense nodes, so those go last."""
    degrees = np.diff(graph.indptr)
    dense = degrees > max(16, 10 * np.sqrt(len(degrees)))
    first, last = np.flatnonzero(~dense), np.flatnonzero(dense)
    if len(first):
        # SciPy offers SuperLU's ordering only with a factorization: ask for one that drops all.
        dominant = graph[first][:, first] + sp.diags_array(2.0 * degrees[first] + 1)
        options = {"SymmetricMode": True, "Equil": False}
        ranks = spilu(sp.csc_array(dominant), 1.0, 1, None, "MMD_AT_PLUS_A", 0, options=options)
        first = first[np.argsort(ranks.perm_c)]
    return np.concatenate([first, last[np.argsort(degrees[last], kind="stable")]])


@entry
def _walk_rows(
    lower: tuple, parents: Indices, marks: Indices, ends: Indices, rows: Indices, head: int
) -> None:
    """Visit the entries of L row by row, building the elimination tree on the way.

    Each advances its column's place in `ends`, and is written to `rows` if there is room. The
    last entry of `marks` limits how many are visited, and is left negative if there were more.
    Columns from `head` on are left empty.
    """
    starts, columns = spans(lower[0]), spans(lower[1])
    parents, marks, ends, rows = spans(parents), spans(marks), spans(ends), spans(rows)
    size = len(parents)
    for i in range(size):
        marks[i] = i
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            while j < head and marks[j] != i:
                if parents[j] < 0:
                    parents[j] = i
                if len(rows):
                    rows[ends[j]] = i
                marks[j], ends[j], marks[size] = i, ends[j] + 1, marks[size] - 1
                j = parents[j]
        if marks[size] < 0:
            return


class Analysis:
    """Orders a symmetric pattern, given by the entries of either triangle, and counts its fill.

    With an `order` and a `head`, only that many of its first nodes are eliminated.
    """

    def __init__(
        self,
        size: int,
        rows: np.ndarray,
        columns: np.ndarray,
        limit: int,
        order: np.ndarray | None = None,
        head: int | None = None,
    ) -> None:
        graph, self._given = _graph(size, rows, columns), (rows, columns)
        self.order = _order(graph) if order is None else order
        self._head = size if head is None else head
        lower = sp.csr_array(sp.tril(graph[self.order][:, self.order], -1))
        self._lower = lower.indptr.astype(np.intp), lower.indices.astype(np.intp)
        self.parents, self.counts = np.full(size, -1), np.ones(size, np.intp)
        self.fits = self._walk(self.counts, np.empty(0, np.int32), limit)
        self.entries = int(self.counts.sum())
        self.flops = float(np.square(self.counts, dtype=float).sum() / 2)

    def _walk(self, ends: np.ndarray, rows: np.ndarray, limit: int) -> bool:
        marks = np.append(np.full(len(ends), -1), limit)
        _walk_rows(self._lower, self.parents, marks, ends, rows, self._head)
        return bool(marks[-1] >= 0)

    def _families(self) -> np.ndarray:
        """A column with just its parent and its parent's rows is of the parent's family."""
        counts, parents = self.counts, self.parents
        families = np.where(counts == counts[parents] + 1, parents, np.arange(len(counts)))
        while not np.array_equal(families, families[families]):
            families = families[families]
        return families

    def _panel_starts(self) -> np.ndarray:
        """Which columns begin a run of four that has one pattern below its diagonal block."""
        counts, index = self.counts, np.arange(len(self.counts))
        follows = np.append(False, (self.parents[:-1] == index[1:]) & (np.diff(counts) == -1))
        return _in_fours(np.cumsum(~follows | (index >= self._head))) == 0

    def _updates(self, owners: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places of the entries that cause updates, and where each column's kinds start."""
        size, updating = len(self.order), (ranks != owners) & (ranks < self._head)
        places = np.flatnonzero(updating).astype(np.int32)
        groups = ranks[places] * np.int64(size) + self._families()[owners[places]]
        order = np.argsort(groups, kind="stable")
        places, groups = places[order], groups[order]
        last = np.minimum(places + 3, len(ranks) - 1)
        panel = self._panel_starts()[ranks[places]] & (_in_fours(groups) >= 0)
        panel &= (owners[last] == owners[places]) & (ranks[last] == ranks[places] + 3)

        covered = np.zeros(len(ranks), bool)
        covered[np.add.outer(places[panel], range(4))] = True
        rest = ~covered[places]
        kinds = np.full(len(places), PANEL, np.int32)
        kinds[rest] = np.where(_in_fours(groups[rest]) >= 0, FOUR, SINGLE)
        places, keys = places[panel | rest], (KINDS * ranks[places] + kinds)[panel | rest]
        order = np.argsort(keys, kind="stable")
        return places.take(order), np.searchsorted(keys[order], np.arange(KINDS * size + 1))

    def eliminate(self) -> tuple[Elimination, np.ndarray]:
        """The pattern of L, and the places in it of the matrix's entries."""
        size, starts = len(self.order), np.append(0, np.cumsum(self.counts))
        owners = np.repeat(np.arange(size, dtype=np.int32), self.counts)
        ranks = owners.copy()
        self._walk(starts[:-1] + 1, ranks, self.entries)
        places, updates = self._updates(owners, ranks)
        parts = starts, self.order[ranks], updates, owners[places], places

        rows, columns = np.argsort(self.order)[np.array(self._given)]
        wanted = np.minimum(rows, columns) * np.int64(size) + np.maximum(rows, columns)
        slots = np.searchsorted(owners * np.int64(size) + ranks, wanted)
        return Elimination(*(part.astype(np.int32) for part in parts)), slots.astype(np.int32)


def _in_fours(labels: np.ndarray) -> np.ndarray:
    """Cut each run of equal labels into fours. Give each item's place in its four, or -1."""
    firsts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    lengths = np.diff(firsts, append=len(labels))
    places = np.arange(len(labels)) - np.repeat(firsts, lengths)
    return np.where(places < np.repeat(lengths // 4 * 4, lengths), places % 4, -1)
