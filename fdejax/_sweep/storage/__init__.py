"""Results on disk, so that a sweep can resume."""
