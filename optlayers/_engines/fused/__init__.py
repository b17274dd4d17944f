"""A fixed number of PDHG steps as one kernel call each way, on the CPU or on a GPU."""
