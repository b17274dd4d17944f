"""The error of the stand-in for CVXPYLayers."""

import cvxpy as cp
import diffcp

from optlayers.errors import SolveError


class SolverError(SolveError, diffcp.SolverError, cp.SolverError):
    """An error that handlers written for CVXPYLayers catch."""
