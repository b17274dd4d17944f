"""Which entries of a pattern are stored densely, and which nodes make the core and the panel."""

import functools
from typing import NamedTuple

import numpy as np

from optlayers._engines.kernels.cones.product import Layout
from optlayers._engines.kernels.kkt import KKTLayout, coupling_pattern
from optlayers._engines.kernels.linalg.block import Entries, Storage, find_block
from optlayers._engines.kernels.linalg.lines import stride_for
from optlayers._engines.kernels.linalg.symbolic import Analysis, minimum_degree
from optlayers._engines.kernels.schur.core import CoreLayout, Lifted
from optlayers._engines.kernels.schur.eigenbasis import Eigenbases
from optlayers._engines.kernels.schur.system import SchurLayout

_FEW_LINES = 3  # a node next to no more dense rows than this is eliminated before them


class _Singles(NamedTuple):
    """For each row or column, how many entries it has, and the last of them or -1."""

    counts: np.ndarray
    entries: np.ndarray


def _singles(indices: np.ndarray, size: int) -> _Singles:
    entries = np.full(size, -1)
    entries[indices] = np.arange(len(indices))
    return _Singles(np.bincount(indices, minlength=size), entries)


def _pick(values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """values[at], or -1 where `at` is."""
    found = np.full(len(at), -1)
    found[at >= 0] = values[at[at >= 0]]
    return found


def _mask(size: int, *chosen: np.ndarray) -> np.ndarray:
    mask = np.zeros(size, bool)
    mask[np.concatenate(chosen)] = True
    return mask


class Partition:
    """Nodes are numbered as in the KKT matrix: the variables, the rows, and the extra nodes.

    Args:
        cones: Laid out with the semidefinite cones in their eigenbases.
        curved_owners: Whether a cone may own variables that have entries in P.
    """

    def __init__(self, n: int, P: Entries, A: Entries, cones: Layout, curved_owners: bool) -> None:
        self.n, self.m, self.cones, self._P, self._A = n, int(cones.rows[-1]), cones, P, A
        of_rows = np.repeat(np.where(cones.sides, np.arange(len(cones.sides)), -1), self._sizes())
        self.cone_of = np.append(np.full(cones.linear, -1), of_rows)
        self._couplings = coupling_pattern(cones)
        self.size = n + self._couplings[2]
        counts, entries = _singles(P[0], n)
        self._separable = (counts == 0) | ((counts == 1) & (_pick(P[1], entries) == np.arange(n)))
        self._curvatures = np.where(self._separable, entries, -1)
        self._find_owners(curved_owners)
        self._find_core()

    def _sizes(self) -> np.ndarray:
        return np.diff(self.cones.rows)

    def _find_owners(self, curved: bool) -> None:
        """A cone owns its variables if it can, and if that makes for a smaller core."""
        (rows, columns), count = self._A, len(self.cones.sides)
        self.owned, self.own_entries = np.full((2, self.m), -1)
        self._owners, self._turned = np.full(self.n, -1), np.empty(0, np.intp)
        if not self.cones.widest:
            return
        inside = self.cone_of[rows] >= 0
        counts, entries = _singles(rows, self.m)
        single = np.flatnonzero((counts == 1) & (self.cone_of >= 0))
        free = self._separable & (np.bincount(columns[inside], minlength=self.n) == 1)
        single = single[free[columns[entries[single]]]]
        cones, variables = self.cone_of[single], columns[entries[single]]
        curvatures = np.bincount(cones[self._curvatures[variables] >= 0], minlength=count)
        owns = (curvatures == 0) | ((curvatures == self._sizes()) & curved)
        owns &= np.bincount(cones, minlength=count) == self._sizes()
        cone_of_variable = np.full(self.n, -1)
        cone_of_variable[variables] = cones
        outside = ~inside & (cone_of_variable[columns] >= 0)
        pairs = np.unique(cone_of_variable[columns[outside]] * self.m + rows[outside])
        owns &= np.bincount(pairs // self.m, minlength=count) < self._sizes()
        single, variables = single[owns[cones]], variables[owns[cones]]
        self.owned[single], self.own_entries[single] = variables, entries[single]
        self._owners[variables] = single
        self._turned = np.flatnonzero(inside != (self._owners[columns] >= 0))

    def _find_core(self) -> None:
        """It has P's block, what the cones need, and whichever side of A's block adds less."""
        n, (rows, columns), turned = self.n, self._A, self._turned
        allowed = (self.cone_of < 0, self._owners < 0)
        plain = allowed[0][rows] & allowed[1][columns] if self.cones.widest else slice(None)
        tall, wide = find_block(rows[plain], columns[plain])
        curved = np.intersect1d(*find_block(*self._P))
        self._partners = np.where(allowed[0][rows[turned]], n + rows[turned], columns[turned])
        needed = _mask(self.size, curved, self._partners)
        transposed = bool(np.sum(~needed[n + tall]) < np.sum(~needed[wide]))
        self.A = Storage(self._A, (self.m, n), tall, wide, transposed)
        self.P = Storage(self._P, (n, n), curved, curved, False)
        places, self._lines = (n + tall, wide) if transposed else (wide, n + tall)
        rest = np.setdiff1d(np.flatnonzero(needed), places)
        # Nodes of one sign stay together, and the places come first.
        self.core = np.append(places, rest[np.argsort((rest < n) == transposed, kind="stable")])
        self.stride = stride_for(len(self.core))

    @property
    def curved_owners(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the owned variables that are in P, their entries of P and of A, and their cones."""
        P_entries = _pick(self._curvatures, self.owned)
        chosen = P_entries >= 0
        return P_entries[chosen], self.own_entries[chosen], self.cone_of[chosen]

    @functools.cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes of the KKT matrix's sparse entries, and which of those the bases replace."""
        n, (P_rows, P_columns), (A_rows, A_columns) = self.n, self.P.rest, self.A.rest
        H_rows, H_columns, _ = self._couplings
        rows = np.concatenate([P_rows, n + A_rows, n + H_rows, np.arange(self.size)])
        columns = np.concatenate([P_columns, A_columns, n + H_columns, np.arange(self.size)])
        return rows, columns, _mask(len(rows), len(P_rows) + self.A.positions[self._turned])

    @functools.cached_property
    def _dense(self) -> np.ndarray:
        """Which nodes outside the core have a dense row from the start."""
        cone_rows = np.flatnonzero(self.cone_of >= 0)
        turned = np.where(self.owned[cone_rows] >= 0, self.owned[cone_rows], self.n + cone_rows)
        return _mask(self.size, self._lines, turned) & ~_mask(self.size, self.core)

    @functools.cached_property
    def _sparse(self) -> np.ndarray:
        """Which entries belong to the columns of the head."""
        (rows, columns, turned), in_core = self._entries, _mask(self.size, self.core)
        return ~turned & ~(in_core[rows] & in_core[columns])

    def analyse(self, limit: int) -> Analysis:
        """Order the head. A lifted variable and its like go first, to stay out of the panel."""
        rows, columns = (nodes[self._sparse] for nodes in self._entries[:2])
        ends = np.append(rows[self._dense[columns]], columns[self._dense[rows]])
        late = self._dense | (np.bincount(ends, minlength=self.size) > _FEW_LINES)
        head = np.flatnonzero(~_mask(self.size, self.core))
        head = minimum_degree(self.size, rows, columns, head)
        order = np.append(head[np.argsort(late[head], kind="stable")], self.core)
        return Analysis(self.size, rows, columns, limit, order, len(head))

    def panel(self, analysis: Analysis) -> np.ndarray:
        """The columns that are dense in the core, or nearly, and all that those update."""
        head, parents = self.size - len(self.core), analysis.parents
        long = analysis.counts[:head] > max(len(self.core) / 3, 16)
        chosen = self._dense[analysis.order[:head]] | long
        added = np.flatnonzero(chosen)
        while len(added):
            added = parents[added]
            added = added[(added >= 0) & (added < head)]
            added = np.unique(added[~chosen[added]])
            chosen[added] = True
        return np.flatnonzero(chosen)

    def is_plain(self, analysis: Analysis) -> bool:
        """Whether the core is A's columns, which meet the head only in A's dense block."""
        head, outline = self.size - len(self.core), self.A.outline
        if outline.transposed or self.cones.widest or len(self.core) != len(outline.places):
            return False
        parents, dense = analysis.parents[:head], self._dense[analysis.order[:head]]
        is_apart = (parents < head).all() and (parents[dense] < 0).all()
        return bool(is_apart and len(self.panel(analysis)) == len(outline.lines))

    def is_mostly_dense(self, analysis: Analysis) -> bool:
        """Whether the dense rows are of about the size that any factor would have."""
        rows = len(self.core) + len(self.panel(analysis))
        cones = int(np.sum(self.cones.sides**4.0) / 8)
        return analysis.fits and rows * len(self.core) <= 8 * (self.A.area + self.P.area + cones)

    @functools.cached_property
    def lifted(self) -> Lifted:
        (rows, columns), n = self.A.rest, self.n
        counts, entries = _singles(columns, n)
        apart = ~_mask(self.size, self.core)[:n]
        alone = apart & ~self._dense[:n] & (counts == 1) & (self._curvatures >= 0)
        variables = np.flatnonzero(alone)
        own = rows[entries[variables]]
        others = np.bincount(rows[apart[columns]], minlength=self.m)[own]
        variables = variables[(own < self.cones.zero) & self._dense[n + own] & (others == 1)]
        P_entries = self.P.positions[self._curvatures[variables]]
        return Lifted(variables, n + rows[entries[variables]], P_entries, entries[variables])

    def _eigenbases(self) -> Eigenbases:
        rows, columns = (indices[self._turned] for indices in self._A)
        rows = np.where(self.cone_of[rows] >= 0, rows, self._owners[columns])
        order = np.lexsort((rows, self._partners, self.cone_of[rows]))
        rows, nodes, entries = rows[order], self._partners[order], self._turned[order]
        cones = self.cone_of[rows]
        firsts = np.flatnonzero(np.diff(cones * self.size + nodes, prepend=-1))
        P_entries = _pick(self.P.positions, _pick(self._curvatures, self.owned))
        owners = self.owned, _pick(self.A.positions, self.own_entries), P_entries
        runs = cones[firsts], nodes[firsts], np.append(firsts, len(rows))
        parts = *owners, *runs, rows, self.A.positions[entries]
        return Eigenbases(*(part.astype(np.int64) for part in parts))

    def _core_layout(self, analysis: Analysis) -> CoreLayout:
        panel, lifted = self.panel(analysis), Lifted(*(a.astype(np.int64) for a in self.lifted))
        first = np.argsort(analysis.order)[lifted.rows]
        panel = np.append(first, np.setdiff1d(panel, first))
        rows, lines = np.full((2, self.size), -1)
        rows[np.append(self.core, analysis.order[panel])] = np.arange(len(self.core) + len(panel))
        lines[self._lines] = np.arange(len(self._lines))
        nodes = analysis.order[panel]
        parts = self.core, panel, nodes, lines[nodes], np.argsort(panel), rows
        arrays = (part.astype(np.int64) for part in parts)
        return CoreLayout._make([*arrays, self.stride, lifted, self.is_plain(analysis)])

    def kkt_layout(self, analysis: Analysis) -> KKTLayout:
        """L ends with a place for the entries that the bases replace, and then the core."""
        (rows, columns, turned), core = self._entries, self._core_layout(analysis)
        elimination, head_slots = analysis.eliminate()
        spare, rows, columns = len(elimination.nodes), core.rows[rows], core.rows[columns]
        slots = spare + 1 + np.minimum(rows, columns) * self.stride + np.maximum(rows, columns)
        slots[turned], slots[self._sparse] = spare, head_slots
        return KKTLayout(
            elimination,
            slots.astype(np.int32),
            *self._couplings[:2],
            spare + 1 + len(self.core) * self.stride,
            self.size - len(self.core),
            SchurLayout(core, self._eigenbases()),
        )
