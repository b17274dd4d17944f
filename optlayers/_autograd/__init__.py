"""The implicit derivative of a solution, as torch operations."""
