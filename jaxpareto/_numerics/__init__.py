"""Arrays, precision and reductions, for every layer."""
