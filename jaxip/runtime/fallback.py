"""Say why a solve leaves the native back end."""

import warnings
from pathlib import Path
from typing import Any

import jax

from jaxip.compiler.graph import Unsupported

LIBRARIES = str(Path(__file__).parent.parent), str(Path(jax.__file__).parent)

_warned: set[str] = set()


def source_line(equations: list[Any]) -> str | None:
    """The innermost line outside JAX and jaxip that made one of these equations."""
    for equation in equations:
        for frame in getattr(equation.source_info.traceback, "frames", ()):
            if not any(Path(frame.file_name).is_relative_to(root) for root in LIBRARIES):
                return f"{frame.file_name}:{frame.line_num}"
    return None


def describe(error: Unsupported) -> str:
    if not error.equations:
        return str(error)
    line = source_line(error.equations)
    return f"`{error.equations[0].primitive.name}`{f' at {line}' if line else ''}: {error}"


def warn(error: Unsupported) -> None:
    """Once for each cause."""
    cause = describe(error)
    if cause not in _warned:
        _warned.add(cause)
        warnings.warn(
            f"This solve runs on XLA, which compiles for longer and runs more slowly. {cause}. "
            'Pass `backend="xla"` to accept that.',
            stacklevel=2,
        )
