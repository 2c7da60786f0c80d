"""The calls that a user makes: check them, choose the parts, and keep the compiled solvers."""
