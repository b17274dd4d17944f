"""Cones in torch: each is a projection and its Jacobian."""

from optlayers.cones.product import Cones

__all__ = ["Cones"]
