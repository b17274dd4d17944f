"""Learning to optimize: solvers that are trained, and a loss that needs no solved examples."""

from optlayers.learned.kkt import Certificate, certify, kkt_loss
from optlayers.learned.solver import LearnedSolver

__all__ = ["Certificate", "LearnedSolver", "certify", "kkt_loss"]
