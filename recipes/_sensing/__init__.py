"""The parts of the recipes for signal recovery."""
