"""The time loop in JAX's own operations. It needs no compiler, and runs any step on any device."""
