"""The Numba kernels, for concrete chains on a CPU."""
