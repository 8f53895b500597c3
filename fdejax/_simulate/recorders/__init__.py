"""What is kept of a run as its nodes pass."""
