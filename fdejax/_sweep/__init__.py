"""Runs a function over a grid: batches, devices, stores and clusters. The package knows no mathematics."""
