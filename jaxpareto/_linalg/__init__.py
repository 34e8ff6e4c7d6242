"""Solve with a Hessian."""
