"""CVXPY's classes that its versions name differently, or that a later one may lack."""

from typing import Any

import cvxpy as cp

Huber: Any = type(cp.huber(0))  # `cp.huber` is this class up to 1.9, and a function after it

# These are deprecated. As a key in a table of classes, None matches nothing.
Conv: Any = getattr(cp, "conv", None)
NonPos: Any = getattr(cp.constraints, "NonPos", None)
