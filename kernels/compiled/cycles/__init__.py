"""Periodic solutions by collocation: the scheme, its equations, and their batched solution."""
