"""Which entries of the Jacobian and the Hessian can be other than zero, read from the jaxpr."""
