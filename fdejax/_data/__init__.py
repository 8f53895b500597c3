"""Reads case files, as agencies publish them and as people save them."""
