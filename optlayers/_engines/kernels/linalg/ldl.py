"""LDL' of a quasi-definite matrix, which needs no pivoting and so has one pattern for all lanes.

The columns hold LD, and `inverses` holds 1/D in the order of elimination.
"""

import numpy as np

from optlayers._engines.kernels.linalg.symbolic import FOUR, KINDS, PANEL, SINGLE, Elimination
from optlayers._engines.kernels.simd.compiler import inline, kernel
from optlayers._engines.kernels.simd.interrupts import Interrupts, should_stop
from optlayers._engines.kernels.simd.lanes import Lanes, like, maximum
from optlayers._engines.kernels.simd.spans import Indices, Numbers, Span

_LONG_COLUMN = 64  # shorter ones are not worth a look at the clock

Four = tuple[Lanes, Lanes, Lanes, Lanes]


@inline
def _indices(indices: Indices, u: int) -> tuple:
    first, second = np.intp(indices[u]), np.intp(indices[u + 1])
    return first, second, np.intp(indices[u + 2]), np.intp(indices[u + 3])


@inline
def _load(span: Span, at: tuple, i: int) -> Four:
    return span[at[0] + i], span[at[1] + i], span[at[2] + i], span[at[3] + i]


@inline
def _times(a: Four, b: Four) -> Four:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]


@inline
def _subtract(L: Span, p: int, a: Four, b: Four) -> None:
    L[p] = L[p] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2] - a[3] * b[3]


@inline
def _update(pattern: Elimination, L: Span, inverses: Span, j: int, offsets: Indices) -> None:
    """Subtract what earlier columns give column j, in which `offsets` locates each node.

    Memory is the bottleneck, so each value that is loaded or stored serves four products if it can.
    """
    starts, nodes, updates, sources, places = pattern
    kinds, column = updates[KINDS * j :], starts[j]
    for u in range(kinds[PANEL], kinds[PANEL + 1], 4):
        at, pivots = _indices(places, u), _load(inverses, _indices(sources, u), 0)
        first, second = _times(_load(L, at, 0), pivots), _times(_load(L, at, 1), pivots)
        third, fourth = _times(_load(L, at, 2), pivots), _times(_load(L, at, 3), pivots)
        targets = _indices(starts, j)
        for i in range(starts[sources[u] + 1] - at[0]):
            row, offset = _load(L, at, i), offsets[nodes[at[0] + i]]
            _subtract(L, targets[0] + offset, row, first)
            if i >= 1:
                _subtract(L, targets[1] + offset - 1, row, second)
            if i >= 2:
                _subtract(L, targets[2] + offset - 2, row, third)
            if i >= 3:
                _subtract(L, targets[3] + offset - 3, row, fourth)
    for u in range(kinds[FOUR], kinds[FOUR + 1], 4):
        at = _indices(places, u)
        first = _times(_load(L, at, 0), _load(inverses, _indices(sources, u), 0))
        for i in range(starts[sources[u] + 1] - at[0]):
            _subtract(L, column + offsets[nodes[at[0] + i]], _load(L, at, i), first)
    for u in range(kinds[SINGLE], kinds[SINGLE + 1]):
        factor = L[places[u]] * inverses[sources[u]]
        for p in range(np.intp(places[u]), starts[sources[u] + 1]):
            L[column + offsets[nodes[p]]] -= factor * L[p]


@kernel
def factor(
    pattern: Elimination,
    L: Span,
    inverses: Span,
    floors: Numbers,
    offsets: Indices,
    interrupts: Interrupts,
) -> None:
    """Factor L's entries in place. `floors` holds each node's smallest pivot, with its sign."""
    starts, nodes, updates = pattern.starts, pattern.nodes, pattern.updates
    for j in range(len(inverses)):
        begin, length = starts[j], starts[j + 1] - starts[j]
        count = updates[KINDS * (j + 1)] - updates[KINDS * j]
        if count:
            for i in range(length):
                offsets[nodes[begin + i]] = i
            _update(pattern, L, inverses, j, offsets)
            if length > _LONG_COLUMN and should_stop(interrupts, count * length):
                return
        # A pivot of the wrong sign is rounding noise: keep its size, which bounds the growth.
        floor = floors[nodes[begin]]
        inverses[j] = (1.0 if floor > 0 else -1.0) / maximum(abs(L[begin]), abs(floor))


@kernel
def forward(pattern: Elimination, L: Span, inverses: Span, v: Span) -> None:
    """v becomes L⁻¹v, for as many columns as there are pivots."""
    starts, nodes = pattern.starts, pattern.nodes
    for j in range(len(inverses)):
        value = v[nodes[starts[j]]] * inverses[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            v[nodes[p]] -= L[p] * value


@kernel
def backward(pattern: Elimination, L: Span, inverses: Span, v: Span) -> None:
    """v becomes (DL')⁻¹v, likewise."""
    starts, nodes = pattern.starts, pattern.nodes
    for j in range(len(inverses) - 1, -1, -1):
        # From the far end, so that the entry computed last is also the last one needed.
        begin, p = starts[j], starts[j + 1] - 1
        even, odd = v[nodes[begin]], like(v, 0.0)
        while p > begin + 1:
            even -= L[p] * v[nodes[p]]
            odd -= L[p - 1] * v[nodes[p - 1]]
            p -= 2
        if p > begin:
            even -= L[p] * v[nodes[p]]
        v[nodes[begin]] = (even + odd) * inverses[j]
