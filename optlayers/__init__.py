"""Convex optimization problems as PyTorch layers."""
