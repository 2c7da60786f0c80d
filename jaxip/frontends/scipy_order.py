"""Read `minimize`'s positional arguments in SciPy's order, when the call shows that it means to."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jaxip.methods.protocol import Method

T = TypeVar("T")

SHARED = 3  # Both orders begin with `fun`, `x0` and `args`.
IN_SCIPY = "method jac hess hessp bounds constraints tol callback options".split()
IN_JAXIP = ["bounds", "constraints"]


def also_in_scipy_order(minimize: Callable[..., T]) -> Callable[..., T]:
    @functools.wraps(minimize)
    def reordered(*positional: Any, **named: Any) -> T:
        shared, rest = positional[:SHARED], positional[SHARED:]
        if not _follows_scipy(rest, named):
            return minimize(*positional, **named)
        if len(rest) > len(IN_SCIPY):
            raise TypeError(
                f"`minimize` takes at most {SHARED + len(IN_SCIPY)} positional arguments, "
                f"not {len(positional)}."
            )
        moved = dict(zip(IN_SCIPY, rest, strict=False))
        if twice := moved.keys() & named.keys():
            raise TypeError(f"`minimize` got `{min(twice)}` both by position and by name.")
        return minimize(*shared, **moved, **named)

    return reordered


def _follows_scipy(rest: tuple[Any, ...], named: dict[str, Any]) -> bool:
    """Whether the arguments after `args` make sense only in SciPy's order."""
    if not rest or rest[0] is not None:
        return bool(rest) and isinstance(rest[0], str | Method)
    # `None` is no bounds or the default method, so the other arguments must tell.
    has_jac = len(rest) > 1 and (callable(rest[1]) or isinstance(rest[1], bool | str))
    return has_jac or len(rest) > len(IN_JAXIP) or any(n in named for n in IN_JAXIP[: len(rest)])
