"""A CVXPY problem as sparse maps to and from cone data."""
