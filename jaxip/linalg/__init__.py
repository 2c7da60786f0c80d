"""Linear operators, the KKT seam, and the linear solvers behind it."""
