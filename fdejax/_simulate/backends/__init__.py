"""What runs the time loop: a kernel generated for the model, or XLA. Nothing here knows any mathematics."""
