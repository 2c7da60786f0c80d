"""The GPU path: what can be compiled without a card, and what to run with one."""
