"""The parts of the recipes for power control."""
