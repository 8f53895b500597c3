"""Statuses, errors, result types, and small helpers that need no other package."""
