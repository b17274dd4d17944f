"""Newton's method and the gradient for exponential cones whose entries differ by many orders.

A projection loses whatever is small beside its cone's largest entry, such as the weight of 1e-20 on
a logarithm. Here nothing is projected: each entry is kept, solved for and tested at its own size.
"""
