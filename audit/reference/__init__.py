"""The second opinion, in NumPy and Numba. Nothing here imports fdejax or JAX."""
