"""The CPU solver and its KKT system, in Numba: arrays in, arrays out."""
