"""Linear maps of the curved cones onto themselves, which change the units inside an atom.

    rotated and power:  (r, s, t) -> (r/λ^(1-α), sλ^α, t),  with α = 1/2 for a rotated cone
    exponential:        (r, s, t) -> (r - ρs, s, t/e^ρ)
    semidefinite:       S -> FSF,  for a diagonal F

A `turn` holds the logarithm of each row's factor, so that turns add. An exponential cone's shear
follows from its last factor.
"""

import numpy as np
import scipy.sparse as sp

from optlayers._conic.standard_form import Pattern

_WORTHWHILE = np.log(30.0)  # a cone that is less lopsided than this stays as it is
_FURTHEST = 100.0  # the logarithm of the largest factor in one turn


class Automorphisms:
    """Those of one pattern.

    Attributes:
        A_rows, A_columns: The places of A's entries, followed by those that a shear fills in.
        sides: Which rows an automorphism scales by themselves.
        in_mean: Which rows are bounded by a mean of two sides, in a rotated or a power cone.
    """

    def __init__(self, pattern: Pattern) -> None:
        cones, self._m = pattern.cones, pattern.m
        counts = len(cones.second_order), len(cones.semidefinite), cones.exponential
        _, matrices, self.exponential, power = np.split(cones.starts[:-1], np.cumsum(counts))
        self._means = np.r_[cones.rotated_rows[0], power]
        self._alpha = np.r_[np.full(len(cones.rotated), 0.5), cones.power]
        self._ends = cones.starts[np.searchsorted(cones.starts, self._means, side="right")]
        self._matrices = [
            (start, *np.triu_indices(side))
            for start, side in zip(matrices, cones.semidefinite, strict=True)
        ]
        diagonals = [start + np.flatnonzero(i == j) for start, i, j in self._matrices]
        self.sides = np.zeros(self._m, bool)
        for rows in (
            self._means,
            self._means + 1,
            self.exponential,
            self.exponential + 2,
            *diagonals,
        ):
            self.sides[rows] = True

        self.in_mean = np.zeros(self._m, bool)
        for start, end in zip(self._means, self._ends, strict=True):
            self.in_mean[start + 2 : end] = True

        rows, columns, n = pattern.A_rows.astype(np.int64), pattern.A_columns, pattern.n
        self._sheared = np.flatnonzero(np.isin(rows, self.exponential + 1))
        keys = rows * n + columns
        wanted = keys[self._sheared] - n
        keys = np.r_[keys, np.setdiff1d(wanted, keys)]
        order = keys.argsort()
        self._targets = order[np.searchsorted(keys[order], wanted)]
        self.A_rows, self.A_columns = np.divmod(keys, n)

    def on_matrix(self, turn: np.ndarray, A: np.ndarray) -> np.ndarray:
        turned = np.pad(A, ((0, 0), (0, len(self.A_rows) - A.shape[1])))
        turned[:, self._targets] += turn[:, self.A_rows[self._sheared] + 1] * A[:, self._sheared]
        return turned * np.exp(turn)[:, self.A_rows]

    def on_slack(self, turn: np.ndarray, s: np.ndarray) -> np.ndarray:
        turned, r = s * np.exp(turn), self.exponential
        turned[:, r] += turn[:, r + 2] * s[:, r + 1]
        return turned

    def on_multiplier(self, turn: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The inverse transpose of `on_slack`, which keeps s'y. With -turn, the way back."""
        turned, r = y * np.exp(-turn), self.exponential
        turned[:, r + 1] -= turn[:, r + 2] * y[:, r]
        return turned

    def balancing(
        self,
        s: np.ndarray,
        primal: np.ndarray,
        y: np.ndarray,
        dual: np.ndarray,
        cost: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """The turn that gives the sides of each cone one size.

        `s` and `y` are magnitudes. A side counts as small only as far as its entry of `primal` or
        `dual` allows, which is the size at which it begins to matter. Else a side that is truly
        zero would be magnified without end. `cost` is the size of the objective's terms.
        """
        turn, r = np.zeros(s.shape), self.exponential
        rho = _furthest(_spread(s, primal, r + 2, r + 1), _spread(y, dual, r, r + 2))
        turn[:, r + 2] = -rho

        r, alpha = self._means, self._alpha
        if len(r):
            # On the boundary, a mean far below the larger side shows that the other is tiny.
            edges = np.stack([r + 2, self._ends], 1).ravel()
            mean = np.maximum.reduceat(np.pad(primal, ((0, 0), (0, 1))), edges, axis=1)[:, ::2]
            active = (y[:, r] + y[:, r + 1] > 0) & (mean > 0)
            excess = np.log(np.maximum(s[:, r], s[:, r + 1]) / mean).clip(min=0)
            implied = np.where(s[:, r] > s[:, r + 1], excess / (1 - alpha), -excess / alpha)
            spreads = _spread(s, primal, r, r + 1), _spread(y, dual, r + 1, r)
            boost = _furthest(*spreads, np.where(active, implied, 0))
            turn[:, r], turn[:, r + 1] = -(1 - alpha) * boost, alpha * boost

        for start, i, j in self._matrices:
            rows = slice(start, start + len(i))
            up, down = (
                _of_diagonal(v[:, rows], d[:, rows], i, j) for v, d in ((s, primal), (y, dual))
            )
            widest = np.where(up.max(1, keepdims=True) >= down.max(1, keepdims=True), up, -down)
            even = _evening(s[:, rows][:, i == j], y[:, rows][:, i == j], cost)
            half = np.where(even.any(1, keepdims=True), even, _furthest(widest)) / 2
            turn[:, rows] = half[:, i] + half[:, j]
        return turn

    def basis(self) -> sp.csr_array:
        """A matrix whose columns span the turns."""
        unit = sp.eye_array(self._m, format="csc")
        columns = [
            unit[:, self.exponential + 2],
            unit[:, self._means + 1] * self._alpha - unit[:, self._means] * (1 - self._alpha),
        ]
        for start, i, j in self._matrices:
            index = sp.eye_array(i[-1] + 1, format="csr")
            columns.append(unit[:, start : start + len(i)] @ (index[i] + index[j])[:, 1:])
        return sp.hstack(columns, format="csr")


def _shortfall(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """log(largest value / size) along the last axis, where that is positive."""
    logarithm = np.log(values.max(-1, keepdims=True) / sizes)
    return np.nan_to_num(logarithm, nan=0, posinf=_FURTHEST, neginf=0).clip(min=0)


def _of_diagonal(values: np.ndarray, sizes: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """The shortfall of a matrix's diagonal. Beside an entry M_ij, M_jj matters from M_ij²/M_ii."""
    diagonal, square = values[:, i == j], np.zeros((len(values), i[-1] + 1, i[-1] + 1))
    square[:, i, j] = square[:, j, i] = sizes * (i != j)
    implied = np.where(square > 0, square**2 / diagonal[:, None], 0).max(2)
    implied = np.where(implied > 0, np.maximum(implied, diagonal), np.inf)
    return _shortfall(diagonal, np.minimum(sizes[:, i == j], implied))


def _evening(s: np.ndarray, y: np.ndarray, cost: np.ndarray | float) -> np.ndarray:
    """The least logarithms that leave no s_i y_j above the largest s_i y_i, which they keep.

    Where that product may be only rounding, the cost stands in for it.
    """
    energy, (S, Y) = (s * y).max(1, keepdims=True), (v.max(1, keepdims=True) for v in (s, y))
    energy = np.where(
        energy > 1e-14 * S * Y, energy, np.where(cost > 0, np.maximum(energy, cost), 0)
    )
    root = np.sqrt(energy / (S * Y))
    factors = np.log(np.clip(1, y / (Y * root), S * root / s))
    return np.where((root > 0) & (root < 0.03), factors, 0)


def _spread(
    values: np.ndarray, sizes: np.ndarray, top: np.ndarray, bottom: np.ndarray
) -> np.ndarray:
    """log(top / bottom) for pairs of rows."""
    pairs = np.stack([top, bottom], -1)
    short = _shortfall(values[:, pairs], sizes[:, pairs])
    return short[..., 1] - short[..., 0]


def _furthest(*candidates: np.ndarray) -> np.ndarray:
    stack = np.nan_to_num(np.stack(candidates)).clip(-_FURTHEST, _FURTHEST)
    chosen = np.take_along_axis(stack, abs(stack).argmax(0)[None], 0)[0]
    return np.where(abs(chosen) > _WORTHWHILE, chosen, 0)
