"""Follow the solution from one row of weights or targets to the next."""
