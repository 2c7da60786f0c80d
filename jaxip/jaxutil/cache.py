"""Values that are kept between processes. A fault here costs their computation, and no more.

They hold code that will be run, so only the user's own private files are read.
"""

import contextlib
import hashlib
import os
import pickle
import stat
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy

MOST_BYTES = 2**30  # The entries that were used longest ago go first.
LARGEST_ENTRY = MOST_BYTES // 4
SUFFIX = ".entry"
PRIVATE = 0o700
OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH
SEAL_BYTES = hashlib.sha256().digest_size


def _release() -> bytes:
    """The package's source, as it is when it is imported, and what it stands on."""
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, scipy.__version__
    digest = hashlib.sha256(repr(versions).encode())
    for path in sorted(Path(__file__).parent.parent.rglob("*.*")):
        digest.update(path.read_bytes() if path.suffix in (".ll", ".py") else b"")
    return digest.digest()


RELEASE = _release()


def folder() -> Path | None:
    """Where the entries lie, unless none are kept."""
    given = os.environ.get("JAXIP_CACHE_DIR")
    if given is not None:
        return Path(given).expanduser() / "solvers" if given else None
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual), "jaxip", "solvers")


def load(key: str) -> Any:
    """What was saved under `key`, or `None`."""
    with contextlib.suppress(OSError):
        if path := _path(key):
            with open(path, "rb") as file:
                trusted, content = _is_private(os.fstat(file.fileno())), file.read()
            if trusted and content[:SEAL_BYTES] == _seal(key, content[SEAL_BYTES:]):
                with contextlib.suppress(OSError):
                    os.utime(path)
                return pickle.loads(content[SEAL_BYTES:])
    return None


def save(key: str, value: Any) -> None:
    try:
        if (path := _path(key)) and len(content := pickle.dumps(value)) <= LARGEST_ENTRY:
            _write(path, _seal(key, content) + content)
            _trim(path.parent)
    except OSError as error:
        _warn(error.strerror or str(error))


def _path(key: str) -> Path | None:
    if os.name != "posix" or (place := folder()) is None:
        return None
    place.parent.mkdir(PRIVATE, parents=True, exist_ok=True)
    place.mkdir(PRIVATE, exist_ok=True)
    if not _is_private(place.stat()):
        raise PermissionError("others can write to it")
    return place / (_seal(key, b"").hex() + SUFFIX)


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & OTHERS_WRITE


def _seal(key: str, content: bytes) -> bytes:
    digest = hashlib.sha256(RELEASE + hashlib.sha256(key.encode()).digest())
    digest.update(content)
    return digest.digest()


def _write(path: Path, content: bytes) -> None:
    """A reader finds all of it, or none."""
    descriptor, draft = tempfile.mkstemp(SUFFIX, dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _trim(place: Path) -> None:
    entries, total = [], 0
    for path in place.glob(f"*{SUFFIX}"):
        with contextlib.suppress(FileNotFoundError):  # Another process was first.
            entries.append((path.stat(), path))
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _warn(reason: str) -> None:
    warnings.warn(
        f"Compiled solvers cannot be kept in {folder()} ({reason}), so each process compiles "
        "again. Set JAXIP_CACHE_DIR to another folder, or to nothing.",
        stacklevel=1,
    )
