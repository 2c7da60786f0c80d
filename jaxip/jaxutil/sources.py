"""Where in the user's source an operation was made."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

# Both libraries use context managers as decorators, which leaves frames in `contextlib`.
LIBRARIES = Path(__file__).parent.parent, Path(jax.__file__).parent, Path(contextlib.__file__)


def source_line(equations: Sequence[Any]) -> str | None:
    """The innermost line outside JAX and jaxip that made one of these equations."""
    for equation in equations:
        for frame in getattr(equation.source_info.traceback, "frames", ()):
            if not any(Path(frame.file_name).is_relative_to(root) for root in LIBRARIES):
                return f"{frame.file_name}:{frame.line_num}"
    return None
