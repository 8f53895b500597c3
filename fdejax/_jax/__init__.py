"""All that knows the version of JAX, or reads a traced program."""
