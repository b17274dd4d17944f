"""The kernels on an NVIDIA GPU: their assembly, and its launch. No real GPU has run this."""
