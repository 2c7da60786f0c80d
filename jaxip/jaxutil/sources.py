"""Where in the user's source an operation was made."""

import functools
import sysconfig
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

LIBRARIES = Path(__file__).parent.parent, Path(jax.__file__).parent
INSTALLED = frozenset(["site-packages", "dist-packages"])
USER, PACKAGE, NEITHER = range(3)


def source_line(equations: Sequence[Any]) -> str | None:
    """The innermost line of the user's that made one of these equations, or else a package's."""
    frames = [f for each in equations for f in getattr(each.source_info.traceback, "frames", ())]
    frame = min(frames, key=lambda frame: _owner(frame.file_name), default=None)
    if frame is None or _owner(frame.file_name) == NEITHER:
        return None
    return f"{frame.file_name}:{frame.line_num}"


@functools.cache
def _owner(file_name: str) -> int:
    path = Path(file_name)
    if any(map(path.is_relative_to, LIBRARIES)) or file_name.startswith("<frozen "):
        return NEITHER
    if not INSTALLED.isdisjoint(path.parts):
        return PACKAGE
    return NEITHER if path.is_relative_to(sysconfig.get_path("stdlib")) else USER
