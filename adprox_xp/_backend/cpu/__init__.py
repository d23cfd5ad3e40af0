"""Numba kernels for NumPy arrays. Reach them through `optional.cpu_kernels`.

Each kernel is serial and releases the GIL; `threads.split` runs it on ranges in parallel.
Numba's own `parallel=True` is avoided: depending on the threading layer it finds, it aborts
when called from two threads or after a fork, and its idle workers fight the BLAS for cores.
"""
