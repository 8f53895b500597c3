"""Tools on top of JAX: compiling and its cache, settings, devices, control flow, and rewriting traced programs."""
