"""Stand-ins for the layers of other libraries, so that only an import has to change."""

from optlayers.compat.cvxpylayers import CvxpyLayer, SolverError

__all__ = ["CvxpyLayer", "SolverError"]
