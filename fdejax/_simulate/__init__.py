"""Time stepping on fast memory, and summaries of a run. JAX only."""
