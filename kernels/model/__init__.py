"""From equations as text to a function. Nothing here imports JAX, so bad input fails fast."""
