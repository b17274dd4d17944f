"""The size of each entry of a point, and of each condition, in a way that no scaling changes.

A condition's size is the sum of the magnitudes of its terms. An entry's size is the largest that it
could take without outweighing a condition. Zeros need care, as rounding leaves noise in their
place. So a condition counts only if it holds a number from the data or a significant entry, and an
entry is significant only if it has a say in a condition that counts. The rest take their sizes
from their neighbours.
"""

from typing import NamedTuple

import numpy as np

from optlayers._engines.repair.structure import Conditions, Structure, norm_inf

SAY = 1e-12  # the least fraction of a condition that a significant entry makes up
_TINY = 1e-150  # a size below this is taken for zero, so that no product of two underflows


class Sizes(NamedTuple):
    """Both have an entry for each of z's. The rows of a curved cone share their `terms`."""

    entries: np.ndarray
    terms: np.ndarray

    def unit(self, structure: Structure) -> np.ndarray:
        """Units in which each entry is as large as its own condition, and K is at most one."""
        n, entries = structure.n, self.entries
        return np.sqrt(
            np.hstack([entries[:, :n], structure.by_cone(np.maximum, entries[:, n:])]) / self.terms
        )


def measure(
    structure: Structure, conditions: Conditions, z: np.ndarray, is_point: bool = True
) -> Sizes:
    """The sizes at z, which is a point or else a solution of the gradient's system."""
    n, K, c, z = structure.n, abs(conditions.K), abs(conditions.c), abs(z)
    pooled = structure.by_cone(np.maximum, z[:, n:])
    significant = _significant(structure, K, c, z, pooled, is_point)
    # A projection's error follows its cone's largest entry. Sides are the exception, as a turn
    # magnifies those that matter.
    active = structure.by_cone(np.maximum, significant[:, n:])
    known = z * significant
    own = significant[:, n:] & structure.automorphisms.sides
    known[:, n:] = np.where(own, z[:, n:], pooled) * active

    terms = _terms(structure, K, c, known)
    entries = _reach(structure, K, terms)
    limit = _limits(structure, known, entries)
    entries = np.minimum(entries, limit)
    entries[:, n:] = np.where(active, np.minimum(entries[:, n:], pooled), entries[:, n:])
    entries = np.maximum(entries, z)
    while not terms.all():
        found = np.where(known > 0, known, np.where(entries < np.inf, entries, 0))
        more = np.where(terms > 0, terms, _terms(structure, K, c, found))
        if np.array_equal(more > 0, terms > 0):
            break
        terms = more
        reach = np.maximum(np.minimum(_reach(structure, K, terms), limit), z)
        entries = np.where(entries < np.inf, entries, reach)

    # What no condition sizes is as large as the rest of the problem.
    energy = norm_inf(known * terms)
    energy = np.where(energy > 0, energy, 1)
    entries = np.where(entries < np.inf, entries, np.where(terms > 0, energy / terms, 1))
    entries = entries.clip(min=_TINY)
    terms = np.where(terms > 0, terms, _terms(structure, K, c, entries))
    terms = np.where(terms > 0, terms, energy / entries)
    terms[:, n:] = structure.by_cone(np.maximum, terms[:, n:])
    return Sizes(entries, terms)


def _terms(structure: Structure, K: np.ndarray, c: np.ndarray, z: np.ndarray) -> np.ndarray:
    terms = structure.times(K, z) + c
    terms[:, structure.n :] = structure.by_cone(np.maximum, terms[:, structure.n :])
    return np.where(terms > _TINY, terms, 0)


def _reach(structure: Structure, K: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """How large each entry may be before it outweighs one of the conditions with terms."""
    counted = np.where(terms > 0, terms, np.inf)
    return structure.by_row(np.minimum, counted[:, structure.columns] / K)


def _significant(
    structure: Structure,
    K: np.ndarray,
    c: np.ndarray,
    z: np.ndarray,
    pooled: np.ndarray,
    is_point: bool,
) -> np.ndarray:
    n, slopes = structure.n, structure.n + structure.automorphisms.exponential
    has_say = K * z[:, structure.rows] > SAY * _terms(structure, K, c, z)[:, structure.columns]
    in_cone = z[:, n:] > SAY * pooled
    if is_point:  # the slope of exp is never noise: however small, it says where x would go
        in_cone[:, slopes - n] = z[:, slopes] > 0
    significant = np.zeros(z.shape, bool)
    while True:
        counts = _terms(structure, K, c, z * significant) > 0
        found = structure.by_row(np.logical_or, has_say & counts[:, structure.columns])
        found[:, n:] |= structure.by_cone(np.maximum, found[:, n:]) & in_cone
        if np.array_equal(found, significant):
            return significant
        significant = found


def _limits(structure: Structure, known: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Bounds on the sizes in the user's units, lest a coefficient of 1e-17 make a size of 1e17."""
    n, limits = structure.n, np.empty(known.shape)
    for side in (slice(n), slice(n, None)):
        largest, least = norm_inf(known[:, side]), entries[:, side].min(1, initial=np.inf)[:, None]
        limits[:, side] = np.where(largest > 0, largest, least)
    own = structure.by_variable(np.maximum, known[:, :n])
    limits[:, :n] = np.where(own > 0, own, limits[:, :n])
    return limits
