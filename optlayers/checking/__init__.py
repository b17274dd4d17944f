"""`gradcheck`: autograd against finite differences, with a diagnosis where they differ."""

from optlayers.checking.check import gradcheck
from optlayers.checking.report import GradientReport

__all__ = ["GradientReport", "gradcheck"]
