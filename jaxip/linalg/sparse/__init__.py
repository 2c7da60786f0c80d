"""Sparse matrices by colouring, and their LDLᵀ factorisation in pure JAX."""
