"""The backends that run the time loop: a kernel generated for the model, or XLA. They know no mathematics."""
