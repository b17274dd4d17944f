"""Batched solvers in plain torch operations, for any device."""
