"""The loop: its state, start, stopping tests and restoration, and implicit derivatives."""
