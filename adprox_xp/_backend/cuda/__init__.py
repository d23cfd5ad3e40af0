"""Kernels for CuPy. Most are written at run time from the portable code: see `lazy`."""
