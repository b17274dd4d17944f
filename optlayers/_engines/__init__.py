"""The solvers: cone data goes in, and (x, y) and a status come out."""
