"""Convex optimization problems as PyTorch layers."""

from optlayers import _legacy  # noqa: F401
from optlayers.checking import GradientReport, gradcheck
from optlayers.declarative import DeclarativeLayer
from optlayers.errors import GradientWarning, SolveError, SolveWarning
from optlayers.layer import ConvexLayer
from optlayers.settings import ADMM, PDG, PDHG, CVXPYLayers
from optlayers.solution import Solution, Status

__version__ = "0.1.0"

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
