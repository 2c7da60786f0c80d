"""Benchmarks of jaxip. Run each as `python -m bench.<name>`."""
