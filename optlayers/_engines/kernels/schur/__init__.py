"""The factorization for problems with dense data or a large semidefinite cone, in one lane.

The KKT matrix's nodes are split in two. The head is factored sparsely, by `linalg.ldl`. What that
leaves of the core is its Schur complement, which is dense, and factored with the BLAS. The panel
is the part of the head that is joined to the core by dense rows, and so adds a Gram matrix to it.
"""
