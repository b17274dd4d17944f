"""LDL' of a quasi-definite matrix, which needs no pivoting and so has one pattern for all lanes.

The columns hold LD, and `inverses` holds 1/D in the order of elimination.
"""

import numpy as np

from optlayers.kernels.compiler import inline, kernel
from optlayers.kernels.control import Control, should_stop
from optlayers.kernels.lanes import like, maximum
from optlayers.kernels.memory import Numbers, Span
from optlayers.kernels.symbolic import Elimination

_LONG_COLUMN = 64


@inline
def _update(pattern: Elimination, L: Span, inverses: Span, j: int, column: Span) -> None:
    """Subtract from `column`, which is indexed by node, what the earlier columns give column j."""
    starts, nodes, updates, sources, places, families = pattern
    u, end = np.intp(updates[j]), np.intp(updates[j + 1])
    while u < end:
        source, a = sources[u], np.intp(places[u])
        first, length = L[a] * inverses[source], starts[source + 1] - a
        if u + 3 < end and families[source] == families[sources[u + 3]]:
            # Stores are the bottleneck, so four sources with the same rows share one.
            b, c, d = np.intp(places[u + 1]), np.intp(places[u + 2]), np.intp(places[u + 3])
            second, third = L[b] * inverses[sources[u + 1]], L[c] * inverses[sources[u + 2]]
            fourth = L[d] * inverses[sources[u + 3]]
            for t in range(length):
                node = nodes[a + t]
                total = column[node] - first * L[a + t] - second * L[b + t]
                column[node] = total - third * L[c + t] - fourth * L[d + t]
            u += 4
        else:
            for t in range(a, a + length):
                column[nodes[t]] -= first * L[t]
            u += 1


@kernel
def factor(
    pattern: Elimination, L: Span, inverses: Span, floors: Numbers, work: Span, control: Control
) -> None:
    """Factor L's entries in place. `floors` holds each node's smallest pivot, with its sign."""
    starts, nodes, updates = pattern.starts, pattern.nodes, pattern.updates
    for j in range(len(inverses)):
        begin, end, count = starts[j], starts[j + 1], updates[j + 1] - updates[j]
        if count:
            for p in range(begin, end):
                work[nodes[p]] = L[p]
            _update(pattern, L, inverses, j, work)
            for p in range(begin, end):
                L[p] = work[nodes[p]]
            if end - begin > _LONG_COLUMN and should_stop(control, count * (end - begin)):
                return
        # A pivot of the wrong sign is rounding noise: keep its size, which bounds the growth.
        floor = floors[nodes[begin]]
        inverses[j] = (1.0 if floor > 0 else -1.0) / maximum(abs(L[begin]), abs(floor))


@kernel
def solve(pattern: Elimination, L: Span, inverses: Span, v: Span) -> None:
    """v becomes (LDL')⁻¹v."""
    starts, nodes = pattern.starts, pattern.nodes
    for j in range(len(inverses)):
        value = v[nodes[starts[j]]] * inverses[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            v[nodes[p]] -= L[p] * value
    for j in range(len(inverses) - 1, -1, -1):
        # From the far end, so that the entry computed last is also the last one needed.
        begin, p = np.intp(starts[j]), np.intp(starts[j + 1]) - 1
        even, odd = v[nodes[begin]], like(v, 0.0)
        while p > begin + 1:
            even -= L[p] * v[nodes[p]]
            odd -= L[p - 1] * v[nodes[p - 1]]
            p -= 2
        if p > begin:
            even -= L[p] * v[nodes[p]]
        v[nodes[begin]] = (even + odd) * inverses[j]
