"""Two ways to run a routine: as machine code from the compiler, or as plain JAX."""
