"""Unrolled PDHG: a fixed number of steps with their reverse sweep, and the sweep at a solution."""
