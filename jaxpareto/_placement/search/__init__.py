"""Look for other branches by sampling. It takes no derivative, and certifies nothing."""
