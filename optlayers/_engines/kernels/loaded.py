"""The workspaces of a dense plan's last call, with its matrices scaled and partly factored.

A backward pass has the matrices of its forward pass, and constant matrices are those of every call.
The values are compared, so a change in place is noticed. A result is the same to the bit whether or
not a workspace was found.
"""

from typing import NamedTuple

import numpy as np

from optlayers._engines.kernels.problem import Tables

LARGEST_KEPT = 25_000_000  # values in a workspace that stays allocated between calls


class Loaded(NamedTuple):
    P: np.ndarray
    A: np.ndarray
    options: tuple
    buffers: list[np.ndarray]


def options_of(tables: Tables) -> tuple:
    """The fields after P, q, A and b, but for the inputs' rounding, which moves only b."""
    return tables._replace(rounding=0.0)[4:]


class LastLoaded:
    """A call takes the workspaces out while it runs, so that no two calls share one."""

    def __init__(self) -> None:
        self._kept: dict[str, Loaded] = {}

    def take(self, tables: Tables) -> Loaded:
        """The workspaces that hold these matrices, of which there may be none."""
        kept = self._kept.pop("last", None)
        if (
            kept is not None
            and kept.options == options_of(tables)
            and np.array_equal(kept.A, tables.A)
            and np.array_equal(kept.P, tables.P)
        ):
            return kept
        return Loaded(tables.P.copy(), tables.A.copy(), options_of(tables), [])

    def keep(self, loaded: Loaded) -> None:
        self._kept["last"] = loaded
