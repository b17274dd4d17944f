"""A CVXPY problem becomes sparse maps to and from cone data."""

from optlayers._canon.program import Program

__all__ = ["Program"]
