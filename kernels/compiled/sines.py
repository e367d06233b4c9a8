"""A model's sin and cos inside a kernel. XLA's own are library calls, one value at a time."""

import jax

from ddesweep.kernels.compiled.elementary import unit_circle
from ddesweep.kernels.shapes import Array


@jax.custom_jvp
def sin(angle: Array) -> Array:
    """Its error is that of rounding the angle, which leaves nothing of a huge one."""
    return unit_circle(jax.numpy.asarray(angle)).imag.clip(-1, 1)


@jax.custom_jvp
def cos(angle: Array) -> Array:
    """As `sin`."""
    return unit_circle(jax.numpy.asarray(angle)).real.clip(-1, 1)


sin.defjvps(lambda change, _, angle: change * cos(angle))
cos.defjvps(lambda change, _, angle: -change * sin(angle))
