"""Stigler's 77 foods and nine requirements, with nutrients given per dollar spent in 1939.

From G. J. Stigler, "The Cost of Subsistence", Journal of Farm Economics 27(2), 1945. The figures
are those that Google's OR-Tools tabulates.
"""
