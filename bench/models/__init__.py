"""The problems, each written once for JAX and for the peers."""
