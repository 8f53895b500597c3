"""Each check puts one question to fdejax and to the reference, and gives a verdict for each point."""
