"""Say why a solve, or one of its operations, leaves the native back end."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxip.backends.native.sites import Site
from jaxip.compiler.graph import Unsupported
from jaxip.jaxutil.sources import source_line

_warned: set[str] = set()


class Departure(NamedTuple):
    """An operation that is not native."""

    operation: str
    line: str | None
    reason: str

    def __str__(self) -> str:
        place = f" at {self.line}" if self.line else ""
        return f"`{self.operation}`{place}: {self.reason}" if self.operation else self.reason


def of_solve(error: Unsupported) -> Departure:
    name = error.equations[0].primitive.name if error.equations else ""
    return Departure(name, source_line(error.equations), str(error))


def of_calls(sites: Sequence[Site]) -> list[Departure]:
    """One for each line. Printing is as fast in one place as in another, so it does not count."""
    found: dict[str, Departure] = {}
    for site in sites:
        name, line = str(site.callee), source_line(site.callee.equations)
        if site.results:
            found.setdefault(line or name, Departure(name, line, site.callee.reason))
    return list(found.values())


def warn_of_solve(error: Unsupported) -> None:
    _warn_once(
        "This solve runs on XLA, which compiles for longer and runs more slowly. "
        f'{of_solve(error)}. Pass `backend="xla"` to accept that.'
    )


def announced(sites: Sequence[Site]) -> list[Site]:
    """Warn of these calls now, or of one that may never be made when it first is."""

    def run(site: Site, *operands: Any) -> Any:
        _warn_of_calls([site])
        return site.run(*operands)

    _warn_of_calls([site for site in sites if not site.is_occasional])
    return [s._replace(run=functools.partial(run, s)) if s.is_occasional else s for s in sites]


def _warn_of_calls(sites: Sequence[Site]) -> None:
    for departure in of_calls(sites):
        _warn_once(
            f"One operation is left to XLA, and each use of it costs a call to Python. {departure}."
            ' The rest of the solve is native. With `backend="xla"`, all of it runs in XLA.'
        )


def _warn_once(message: str) -> None:
    if message not in _warned:
        _warned.add(message)
        warnings.warn(message, stacklevel=3)
