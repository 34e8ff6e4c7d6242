"""Turn a problem into a family of smooth subproblems."""
