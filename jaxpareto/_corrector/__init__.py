"""The Newton corrector, and the judge of its points."""
