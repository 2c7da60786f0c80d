"""All that knows how JAX and XLA work."""
