"""Periodic solutions and their multipliers.

One orbit at a time is solved with sparse matrices, on a mesh that adapts. Grids go through the batched
kernels first, and what fails its check there comes back here.
"""
