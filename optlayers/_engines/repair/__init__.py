"""Solves and differentiates again, in units taken from the answer, what failed its accuracy test.

No scaling chosen from the data suits every solution. So this code measures each entry and each
optimality condition at the point itself (`sizes`), maps each cone onto itself so that its entries
have one size (`automorphisms`), and refines the point in those units (`refinement`). It works on
NumPy arrays with a row for each sample.
"""

from optlayers._engines.repair.ladder import Remedy, Repair

__all__ = ["Remedy", "Repair"]
