"""Cones over lanes, one file each.

A cone gives its projection Π onto the dual cone, and Π's Jacobian D as eigenvalues and a basis. For
the interior-point finish it also gives a scaling H with Hy = s, a corrector and a step limit.
"""
