"""The first attempt at a dense, strictly convex QP: an active-set method, a sample at a time."""
