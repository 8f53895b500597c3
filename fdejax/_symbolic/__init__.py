"""Derives with SymPy the formulas that a paper prints. No other package imports SymPy."""
