"""What a method of one's own imports. It lives in `jaxip.methods.protocol`."""

from jaxip.methods.protocol import Context, Method, Plan, Step

__all__ = ["Context", "Method", "Plan", "Step"]
