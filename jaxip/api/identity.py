"""A name for all that a compiled solver depends on, which holds from one process to the next.

What cannot be looked into gives no name. Such a solver is traced again in each process, and only
LLVM's work is kept.
"""

import dataclasses
import enum
import functools
import hashlib
import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

from jaxip.compiler.foreign import calls_user
from jaxip.jaxutil import zeros
from jaxip.jaxutil.primitives import PLAIN_CALLS, called, opened
from jaxip.model import derivatives
from jaxip.model.inputs import is_key
from jaxip.model.program import Program, Traced

PLAIN = (bool, bytes, complex, enum.Enum, float, int, np.dtype, range, slice, str, type(None))
LIBRARIES = ("jax", "jaxip", "jaxlib")


class _Opaque(Exception):
    """Something may differ between processes, with nothing to show for it."""


def of_solver(program: Program, parameters: Sequence[Any], *more: Any) -> str | None:
    """`parameters` are the types of the program's, and `more` is what else shapes the code."""
    digest = _Digest()
    try:
        digest.add([program.functions, [term[1:] for term in program.terms], parameters, more])
        digest.add({name: jax.tree.leaves(shapes) for name, shapes in program.shapes.items()})
        if digest.has_rules:
            plain = "limits", "integration_error"  # The solver does not differentiate these.
            functions = [f for name, f in program.functions.items() if name not in plain]
            digest.add([_derivatives(function, parameters) for function in functions])
    except _Opaque:
        return None
    digest.add([repr(value) for _, value in sorted(jax.config.values.items()) if _is_plain(value)])
    digest.add(jax.default_backend())
    return digest.hash.hexdigest()


def _derivatives(function: Traced, parameters: Sequence[Any]) -> ClosedJaxpr:
    """Its first two. A custom rule is Python, and only using it shows what it does."""
    *numbers, x = function.jaxpr.in_avals[: len(function.jaxpr.in_avals) - function.arguments]

    def differentiate(parameters: Any, numbers: Any, x: Any, weights: Any) -> Any:
        at = functools.partial(function, parameters, *numbers)

        def gradient(x: Any) -> Any:
            return derivatives.gradient(at, x, weights, function.mode)[1]

        slope = derivatives.jacobian(at, x, function.mode)[1].times(x)
        return slope, gradient(x), derivatives.hessian(gradient, x, function.mode)(x)

    try:
        return jax.make_jaxpr(differentiate)(parameters, numbers, x, *function.jaxpr.out_avals)
    except Exception as error:  # The solver makes do with fewer, or reports it.
        raise _Opaque from error


class _Digest:
    def __init__(self) -> None:
        self.hash, self.has_rules = hashlib.sha256(), False
        self._seen: dict[int, tuple[int, Any]] = {}

    def _write(self, *parts: Any) -> None:
        self.hash.update(f"{parts!r}\n".encode())

    def add(self, value: Any) -> None:
        kind = type(value)
        if isinstance(value, ClosedJaxpr | Jaxpr):
            self._function(value)
        elif isinstance(value, jax.core.Tracer):
            raise _Opaque
        elif is_key(value):
            self.add([str(value.dtype), jax.random.key_data(value)])
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            self._write(value.shape, value.dtype)
            self.hash.update(np.asarray(value).tobytes())
        elif _is_plain(value):
            self._write(kind.__name__, value)
        elif kind is dict:
            self.add(list(value.items()))
        elif kind in (set, frozenset) and all(map(_is_plain, value)):
            self._write(sorted(map(repr, value)))
        elif kind in (list, tuple) or (isinstance(value, tuple) and _is_own(kind)):
            self._write(kind.__name__, len(value))
            for entry in value:
                self.add(entry)
        elif _is_library_function(value):
            self._write(value.__module__, value.__name__)
        elif not _is_own(kind):
            raise _Opaque
        elif kind.__module__.startswith("jaxip.") and dataclasses.is_dataclass(value):
            self.add([kind.__name__, *(getattr(value, f.name) for f in dataclasses.fields(value))])
        elif " at 0x" in (text := repr(value)):
            raise _Opaque
        else:  # Types, shardings, dimension numbers and the like.
            self._write(text)

    def _function(self, closed: Any) -> None:
        if id(closed) in self._seen:
            return self._write("again", self._seen[id(closed)][0])
        self._seen[id(closed)] = len(self._seen), closed
        jaxpr, constants = opened(closed)
        numbers: dict[Any, int] = {}

        def define(variables: Sequence[Any]) -> None:
            numbers.update((var, number) for number, var in enumerate(variables, len(numbers)))
            self._write([var.aval for var in variables])

        def read(atoms: Sequence[Any]) -> None:
            self._write([a.aval if isinstance(a, Literal) else numbers[a] for a in atoms])
            self.add([np.asarray(atom.val) for atom in atoms if isinstance(atom, Literal)])

        self.add(list(constants))
        define([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self._operation(equation)
            read(equation.invars)
            define(equation.outvars)
        read(jaxpr.outvars)

    def _operation(self, equation: Any) -> None:
        name = equation.primitive.name
        self.add([name, equation.ctx])
        if equation.effects or name == "custom_vmap_call" or not _is_known(equation.primitive):
            raise _Opaque
        if name != "custom_linear_solve" and (call := called(equation, ())):
            self.has_rules |= name not in PLAIN_CALLS and not zeros.is_mark(equation)
            self.add(call[0])
        elif calls_user(equation):
            raise _Opaque
        else:
            self.add(sorted(equation.params.items()))


def _is_plain(value: Any) -> bool:
    return isinstance(value, PLAIN) or (isinstance(value, type) and issubclass(value, np.generic))


def _is_own(definition: Any) -> bool:
    return definition.__module__.partition(".")[0] in LIBRARIES


def _is_library_function(value: Any) -> bool:
    module = sys.modules.get(getattr(value, "__module__", "")) if callable(value) else None
    return getattr(module, getattr(value, "__name__", ""), None) is value and _is_own(value)


def _is_known(primitive: Primitive) -> bool:
    """Whether its rules are those of the installed JAX or jaxip, whose versions are in the key."""
    return primitive in _primitives(len(sys.modules))


@functools.lru_cache(1)
def _primitives(modules_so_far: int) -> frozenset[Primitive]:
    modules = [m for name, m in [*sys.modules.items()] if name.partition(".")[0] in LIBRARIES]
    values = (value for module in modules if module for value in [*vars(module).values()])
    return frozenset(value for value in values if issubclass(type(value), Primitive))
