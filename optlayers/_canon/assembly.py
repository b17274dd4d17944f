"""The finished cone program: its pattern, and the terms of every entry of its data."""

from typing import NamedTuple

import numpy as np

from optlayers._canon.builder import ProgramBuilder
from optlayers._canon.ordering import distinct, sort
from optlayers._canon.terms import PAIR, Terms
from optlayers._conic.cones import Cones
from optlayers._conic.cones.kinds import Kind
from optlayers._conic.standard_form import Pattern


class Assembly(NamedTuple):
    """`rows` says where each row of the builder went, or -1 if it was dropped."""

    pattern: Pattern
    P: Terms
    q: Terms
    A: Terms
    b: Terms
    rows: np.ndarray


def _is_idle(kind: Kind, slack: Terms) -> np.ndarray:
    """Which rows hold whatever x and the parameters are, such as 0 == 0 and x <= inf."""
    idle = np.full(slack.size, kind <= Kind.NONNEGATIVE)
    is_number = (slack.unknown == 0) & (slack.source == 0)
    is_room = is_number & (slack.weight > 0) & (kind == Kind.NONNEGATIVE)
    idle[slack.entry[~is_room]] = False
    idle[slack.entry[is_room & np.isinf(slack.weight)]] = True
    return idle


def _stack(builder: ProgramBuilder) -> tuple[Cones, Terms, np.ndarray]:
    """The cones, the slack of all rows in their order, and where the builder's rows went."""
    starts = np.cumsum([0] + [block.slack.size for block in builder.blocks])
    rows, m = np.full(builder.m, -1), 0
    parts, counts = [Terms.constant(0)], dict.fromkeys(Kind, 0)
    cones: dict[Kind, list] = {kind: [] for kind in Kind}
    for start, block in sorted(zip(starts, builder.blocks, strict=False), key=lambda p: p[1].kind):
        kept = np.flatnonzero(~_is_idle(block.kind, block.slack))
        rows[start + kept] = m + np.arange(len(kept))
        slack = block.slack.take(kept)
        parts.append(slack.move((), slack.entry + m))
        cones[block.kind] += block.cones
        counts[block.kind] += len(kept)
        m += len(kept)
    product = Cones.of(counts[Kind.ZERO], counts[Kind.NONNEGATIVE], cones)
    return product, Terms.total((m,), parts), rows


def _coefficients(builder: ProgramBuilder, terms: Terms) -> list[np.ndarray]:
    """The row, column, source and weight of each term that has an unknown."""
    parts = builder.dense_rows.parts(terms.where(terms.unknown != 0))
    fields = zip(*((t.entry, t.unknown, t.source, t.weight) for t in parts), strict=True)
    rows, columns, source, weight = map(np.concatenate, fields)
    columns -= 1
    return [rows, columns, source, weight]


def _matrix(
    rows: np.ndarray, columns: np.ndarray, source: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Terms]:
    """The places of a matrix's entries, and their terms.

    They are ordered by source, so that a dense parameter's entries are copied without a gather.
    """
    if sort(rows, columns)[1].all():  # one term each, as is usual
        order = sort(source, rows, columns)[0]
        entries = Terms.of(rows.shape, np.arange(len(rows)), 0, source[order], weight[order])
        return rows[order], columns[order], entries
    first, rank = distinct(rows, columns)
    latest = np.zeros(len(first), np.int64)
    np.maximum.at(latest, rank, source)
    order = np.argsort(latest, kind="stable")
    entries = Terms.of(first.shape, np.argsort(order)[rank], 0, source, weight)
    return rows[first[order]], columns[first[order]], entries


def assemble(builder: ProgramBuilder, objective: Terms) -> Assembly:
    """Write the objective as x'Px/2 + q'x, less its constant, and the slack as b - Ax."""
    cones, slack, rows = _stack(builder)
    objective = builder.dense_rows.spell_out(objective)
    *A_at, A = _matrix(*_coefficients(builder, -slack))
    pairs = objective.where(objective.unknown >= PAIR)
    i, j = pairs.unknown // PAIR - 1, pairs.unknown % PAIR - 1
    *P_at, P = _matrix(np.r_[i, j], np.r_[j, i], np.tile(pairs.source, 2), np.tile(pairs.weight, 2))
    costs = objective.where((objective.unknown != 0) & (objective.unknown < PAIR))
    q = Terms.of((builder.n,), costs.unknown - 1, 0, costs.source, costs.weight)
    b = slack.where(slack.unknown == 0)
    for part, name in ((P, "objective"), (q, "objective"), (A, "constraints"), (b, "constraints")):
        if not np.isfinite(part.weight).all():
            raise ValueError(
                f"A constant in the {name} is NaN or infinite. Only a bound that always holds, "
                "such as x <= inf, may be infinite."
            )
    blocks = tuple(sorted({0, *(start for start in builder.variable_starts if start < builder.n)}))
    return Assembly(Pattern(builder.n, cones, *P_at, *A_at, blocks=blocks), P, q, A, b, rows)
