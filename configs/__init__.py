"""The default configuration of each recipe."""
