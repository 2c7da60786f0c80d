"""From a jaxpr to a small typed IR. It knows nothing of optimisation problems."""
