"""Draws fdejax's datasets as Matplotlib figures."""
