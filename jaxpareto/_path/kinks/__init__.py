"""Follow a family whose functions have kinks, by the proximal method of multipliers."""
