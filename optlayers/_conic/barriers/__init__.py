"""The cones' logarithmic barriers F, which define the central path y = -μ∇F(s)."""

from optlayers._conic.barriers.product import Barriers

__all__ = ["Barriers"]
