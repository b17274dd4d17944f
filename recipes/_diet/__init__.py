"""The parts of the diet recipe."""
