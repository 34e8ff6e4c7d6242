"""Decide which points to solve, and in which order."""
