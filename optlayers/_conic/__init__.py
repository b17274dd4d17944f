"""The cone program in torch: its standard form, scaling and optimality test."""
