"""A model's stability at an equilibrium: counts of roots, critical delays, windows and Hopf points."""
