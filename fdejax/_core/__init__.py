"""Statuses, errors and result types."""
