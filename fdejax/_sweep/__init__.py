"""Grids, batches, devices, stores and clusters. Knows no mathematics."""
