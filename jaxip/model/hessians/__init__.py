"""The choices of `hessian=`: where the Lagrangian's curvature comes from."""
