"""Batched solvers in plain torch operations, for any device.

A step is about 10 operations with linear cones, 22 with second-order or semidefinite ones, and 300
with exponential or power cones. The host waits for the device at each check, every 20 to 200 steps,
and several times in a Newton iteration. On CUDA, a semidefinite cone waits at every step.

The Newton finish and the implicit gradient use batched dense Cholesky factors while n(n + m) is at
most 2²³, for n variables and m rows. Beyond that there is no finish, and the gradient uses MINRES.
`engine="compiled"` and `precision="float32"` change only the steps: scaling, the finish and the
implicit gradient stay eager, and in double precision.
"""
