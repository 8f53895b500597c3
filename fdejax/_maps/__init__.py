"""Bifurcation maps: R0, the equilibrium, its stability and the critical delay over a grid."""
