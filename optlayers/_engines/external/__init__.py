"""Other libraries' solvers, with their answers checked."""
