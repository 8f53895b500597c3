"""Running batches on cores, devices and clusters."""
