"""The orders in which Algorithm 1 visits rows, and the ways to solve the rest in batches."""
