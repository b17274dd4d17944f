"""Batches in SIMD lanes, compiled by Numba. Nothing here knows of optimization."""
