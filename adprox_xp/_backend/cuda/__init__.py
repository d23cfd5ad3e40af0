"""The fused kernels for CuPy."""
