"""Follow the minimisers of a family of subproblems. Knows nothing of Pareto fronts."""
