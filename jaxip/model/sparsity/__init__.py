"""Find which entries of the Jacobian and the Hessian can be nonzero."""
