"""Convex optimization problems as PyTorch layers."""

from optlayers.backends.settings import ADMM, PDG, PDHG, CVXPYLayers
from optlayers.checking import GradientReport, gradcheck
from optlayers.declarative import DeclarativeLayer
from optlayers.errors import GradientWarning, SolveError, SolveWarning
from optlayers.layer import ConvexLayer
from optlayers.solution import Solution, Status

__all__ = [
    "ADMM",
    "PDG",
    "PDHG",
    "CVXPYLayers",
    "ConvexLayer",
    "DeclarativeLayer",
    "GradientReport",
    "GradientWarning",
    "Solution",
    "SolveError",
    "SolveWarning",
    "Status",
    "gradcheck",
]
