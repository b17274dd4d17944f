"""Cones in torch: each is a projection and its Jacobian."""

from optlayers._conic.cones.kinds import Cones
from optlayers._conic.cones.product import project_onto_dual, projection_jacobian

__all__ = ["Cones", "project_onto_dual", "projection_jacobian"]
