"""Let problems that trace to the same program share their compiled solvers.

A constant is built into a solver, which is faster for knowing it. Once it has been seen to change,
it becomes an argument, and no further value of it compiles anything.
"""

import collections
import dataclasses
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxip.jaxutil import fingerprint
from jaxip.model.program import Program, Traced

MOST_STRUCTURES = 32

Place = tuple[str, int]  # A part of a program, and the position of a constant in it.
Guess = Callable[[Program, str, np.ndarray], bool]  # Whether a constant of a part will change.


@dataclasses.dataclass(frozen=True, eq=False)
class Shared:
    """Stands in for a problem. Its program's last parameter holds the constants that change."""

    program: Program
    _compiled: dict[Any, Any] = dataclasses.field(default_factory=dict)


class _Entry(NamedTuple):
    shared: Shared
    built_in: dict[Place, Hashable]
    """The fingerprints of the other constants."""


_entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


def share(program: Program, will_change: Guess) -> tuple[Shared, jax.Array]:
    """The stand-in for `program`, which must have captured nothing, and its last parameter."""
    parts = {
        name: fingerprint.expose(part.jaxpr, program.dtype)
        for name, part in program.functions.items()
    }
    values = {(name, i): value for name in parts for i, value in enumerate(parts[name].consts)}
    prints = {place: fingerprint.of_value(value) for place, value in values.items()}
    floats = [place for place, value in values.items() if np.result_type(value) == program.dtype]
    shapes, structure = jax.tree.flatten(program.shapes)
    key = (
        tuple(fingerprint.of_structure(part.jaxpr) for part in parts.values()),
        tuple(prints[place] for place in sorted(set(values) - set(floats))),
        (tuple(shapes), structure),
        fingerprint.of_value([tuple(term[1:]) for term in program.terms]),
    )
    with _lock:
        entry = _entries.pop(key, None)
        if entry is None:
            kept = {p: prints[p] for p in floats if not will_change(program, p[0], values[p])}
        else:
            kept = {place: old for place, old in entry.built_in.items() if old == prints[place]}
        changing = [place for place in floats if place not in kept]
        if entry is None or kept != entry.built_in:
            entry = _Entry(Shared(_taking(program, parts, changing)), kept)
        _entries[key] = entry
        if len(_entries) > MOST_STRUCTURES:
            _entries.popitem(last=False)
    flat = [np.zeros(0, program.dtype), *(values[place].ravel() for place in changing)]
    return entry.shared, jax.device_put(np.concatenate(flat))


def forget() -> None:
    with _lock:
        _entries.clear()


def _taking(program: Program, parts: dict[str, ClosedJaxpr], changing: list[Place]) -> Program:
    """`program`, which reads the `changing` constants from its last parameter, end to end."""
    sizes = [parts[name].consts[position].size for name, position in changing]
    offsets = dict(zip(changing, np.cumsum([0, *sizes]).tolist(), strict=False))

    def revised(name: str) -> Traced:
        own = {position: offset for (part, position), offset in offsets.items() if part == name}
        constants = [None if i in own else value for i, value in enumerate(parts[name].consts)]
        closed = ClosedJaxpr(parts[name].jaxpr, constants)
        return dataclasses.replace(program.functions[name], jaxpr=closed, passed=own)

    return program.with_functions({name: revised(name) for name in parts})
