"""Maximum likelihood fits of a model to counts over time."""
