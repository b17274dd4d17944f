"""Units from the data alone, for a sample that has no point to take them from.

The logarithms of the factors are fitted by least squares, to bring the logarithms of all entries of
P, q, A and b to zero (Curtis and Reid, 1972). Unlike equilibration, this undoes any change of units
exactly, those inside a cone too. But it gives rounding noise as much weight as a real entry.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from optlayers._conic.standard_form import ConeData
from optlayers._engines.repair.frame import Units
from optlayers._engines.repair.structure import Structure

_STEPS = 300  # of LSMR; only orders of magnitude matter


def fit(structure: Structure, data: ConeData, batch: int, cost_weight: float) -> Units:
    """`cost_weight` is the say that P and q have, beside A and b."""
    n, m, turns = structure.n, structure.m, structure.automorphisms.basis()
    K, c = structure.conditions(data, np.zeros((batch, m)))
    # The unknowns: a factor for each column and each cone, one for the objective, and the turns.
    group = np.r_[:n, n + structure.by_cone(np.minimum, np.arange(m)[None])[0]]
    shared = sp.eye_array(n + m, format="csr")[group]
    factors = sp.hstack([shared, sp.vstack([sp.csr_array((n, turns.shape[1])), turns])], "csr")
    upper = np.flatnonzero(structure.rows <= structure.columns)
    rows, columns = structure.rows[upper], structure.columns[upper]
    in_objective = sp.csr_array(1.0 * np.r_[columns < n, np.arange(n + m) < n][:, None])
    design = sp.hstack(
        [sp.vstack([factors[rows] + factors[columns], factors]), in_objective], "csr"
    )

    say = np.where(in_objective.toarray()[:, 0] > 0, cost_weight, 1)
    design = sp.diags_array(say) @ design

    solutions = []
    for entries in abs(np.hstack([K[:, upper], c])):
        present = design[np.flatnonzero(entries)]
        weights = 1 / np.sqrt((present * present).sum(0).clip(min=cost_weight**2))
        logarithms = (say * np.log(entries))[entries > 0]
        solutions.append(weights * lsmr(present * weights, -logarithms, maxiter=_STEPS)[0])
    logs, free, cost = np.split(np.array(solutions), [n + m, -1], axis=1)
    # Scaling the objective is the same as trading a factor between x and y.
    unit = np.exp(logs[:, group] + np.r_[np.ones(n), -np.ones(m)] * cost / 2)
    return Units(structure, free @ turns.T, unit)
