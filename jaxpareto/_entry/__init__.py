"""Check the call, choose a formulation, report."""
