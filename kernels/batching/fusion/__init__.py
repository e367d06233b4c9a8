"""Compiles a kernel that JAX has traced for one lane into one loop of vector instructions, for a CPU.

XLA gives each array its own loop and its own call. For the integrator, whose step is hundreds of
small arrays, that costs several times the arithmetic. docs/architecture.md has the design.
"""
