"""A program in the units of one of its points, and the point's residuals there."""

from typing import NamedTuple

import numpy as np

from optlayers._conic.standard_form import ConeData
from optlayers._engines.repair.sizes import measure
from optlayers._engines.repair.structure import Conditions, Structure, norm_inf

_RUNAWAY = 1e-22  # with an aim of 1e-13, multipliers may cancel to one part in 1e9
_MOST_TURNS = 4  # each can bring to light a side that was hidden by another


class Units(NamedTuple):
    """The automorphisms `turn`, and then a unit for each entry of z."""

    structure: Structure
    turn: np.ndarray
    unit: np.ndarray

    def express(self, z: np.ndarray) -> np.ndarray:
        """A point, or a solution of the gradient's system, in these units."""
        return _turned(self.structure, self.turn, z) / self.unit

    def restore(self, z: np.ndarray) -> np.ndarray:
        return _turned(self.structure, -self.turn, z * self.unit)

    def express_right_side(self, g: np.ndarray) -> np.ndarray:
        n, automorphisms = self.structure.n, self.structure.automorphisms
        return np.hstack([g[:, :n], automorphisms.on_slack(self.turn, g[:, n:])]) * self.unit


class Frame(NamedTuple):
    """All but `units` are in those units, where y and s have been made complementary.

    Attributes:
        size: Of each entry of z, and equally of its condition.
        residual: Px + q + A'y, and Ax + s - b.
    """

    units: Units
    conditions: Conditions
    z: np.ndarray
    s: np.ndarray
    size: np.ndarray
    residual: np.ndarray

    @classmethod
    def at(cls, structure: Structure, data: ConeData, point: np.ndarray) -> "Frame":
        n, turn = structure.n, np.zeros((len(point), structure.m))
        settled = np.zeros(turn.shape, bool)
        for count in range(_MOST_TURNS + 1):
            conditions, z = structure.conditions(data, turn), _turned(structure, turn, point)
            sizes = measure(structure, conditions, z)
            if count == _MOST_TURNS or not structure.automorphisms.sides.any():
                break
            K, c = abs(conditions.K), abs(conditions.c)
            s, primal = ((structure.times(K, v) + c)[:, n:] for v in (abs(z), sizes.entries))
            # Beside a number from the data, the small entries of a cone are no noise.
            inner = structure.automorphisms.in_mean
            anchored = structure.by_cone(np.logical_or, inner & (c[:, n:] > 0))
            primal = np.where(inner & anchored, s, primal)
            cost = _cost(structure, conditions, abs(z))
            y, dual = abs(z[:, n:]), sizes.entries[:, n:]
            more = structure.automorphisms.balancing(s, primal, y, dual, cost)
            more[settled] = 0
            # Where x and y disagree about a cone, y has the last word, as s may be only noise.
            if (disputed := structure.by_cone(np.logical_or, more * turn < 0)).any():
                by_y = structure.automorphisms.balancing(0 * s, primal, y, dual)
                agrees = structure.by_cone(np.logical_or, by_y * turn < 0)
                more, settled = np.where(disputed, by_y * agrees, more), settled | disputed
            if not more.any():
                break
            turn = turn + more
        unit = sizes.unit(structure)
        (K, c) = conditions = structure.scaled(conditions, unit)
        z = z / unit
        v = z[:, n:] + (structure.times(K, z) + c)[:, n:]
        z[:, n:] = structure.project(v)
        s = z[:, n:] - v
        residual = structure.times(K, z) + c
        residual[:, n:] += s
        return cls(Units(structure, turn, unit), conditions, z, s, sizes.terms * unit, residual)

    @property
    def errors(self) -> np.ndarray:
        """The componentwise primal and dual errors, as (batch, 2)."""
        relative, n = np.nan_to_num(self.residual / self.size, nan=np.inf), self.units.structure.n
        dual = np.maximum(norm_inf(relative[:, :n]), _RUNAWAY * self._cancellation())
        return np.hstack([norm_inf(relative[:, n:]), dual])

    def _cancellation(self) -> np.ndarray:
        """How far the multipliers' terms exceed the objective's, which they can hide."""
        structure, n = self.units.structure, self.units.structure.n
        cost = _cost(structure, self.conditions, self.size)
        return np.where(cost > 0, norm_inf((self.size * self.z)[:, :n]) / cost, 0)

    def select(self, samples: np.ndarray) -> "Frame":
        structure, turn, unit = self.units
        units = Units(structure, turn[samples], unit[samples])
        return Frame(units, self.conditions.select(samples), *(part[samples] for part in self[2:]))


def _cost(structure: Structure, conditions: Conditions, sizes: np.ndarray) -> np.ndarray:
    """The objective's largest term, where x has these sizes."""
    x = sizes * (np.arange(sizes.shape[1]) < structure.n)
    return norm_inf(x * (structure.times(abs(conditions.K), x) + abs(conditions.c)))


def _turned(structure: Structure, turn: np.ndarray, z: np.ndarray) -> np.ndarray:
    n = structure.n
    return np.hstack([z[:, :n], structure.automorphisms.on_multiplier(turn, z[:, n:])])
