"""Plain JAX, which XLA compiles. It is the reference, and runs wherever JAX does."""
