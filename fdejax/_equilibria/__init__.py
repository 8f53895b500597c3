"""Equilibria, R0 and invasion."""
