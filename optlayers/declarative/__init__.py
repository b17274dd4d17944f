"""Smooth problems, written as torch functions, as layers."""

from optlayers.declarative.layer import DeclarativeLayer

__all__ = ["DeclarativeLayer"]
