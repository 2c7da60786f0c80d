"""Make a traced function of the user's fit to keep, and to run within the solver's loop."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.primitives import (
    CONTROL,
    PLAIN_CALLS,
    Equation,
    bind,
    evaluate,
    inner_equations,
    opened,
    uses,
)
from jaxip.model.inputs import is_key

# These name an axis of devices, and exchange nothing along it.
LOCAL = frozenset({"axis_index", "pcast", "pvary"})
BIND_AXES = frozenset({"shard_map", "xla_pmap"})


def has_checks(closed: ClosedJaxpr) -> bool:
    return uses(closed.eqns, "check")


def isolated(closed: ClosedJaxpr) -> ClosedJaxpr:
    """`closed`, with no `checkify.check`, no key for a constant, and no view of a user's array."""
    for equation in _collectives(closed.eqns):
        raise ValueError(
            f"The problem calls the collective `{equation.primitive.name}` over a named axis. Each "
            "instance takes its own steps, so they cannot exchange values within a solve. Compute "
            "shared data before the solve and pass them in `args`, or gather the parts into one "
            "problem."
        )
    if has_checks(closed):
        checked = checkify.checkify(jaxpr_as_fun(closed))
        closed = _retraced(closed, lambda *inputs: checked(*inputs)[1])
    if any(map(is_key, closed.consts)):
        closed = _with_plain_keys(closed)
    if any(map(_is_replicated, closed.consts)):
        closed = _with_varying_constants(closed)
    return _Copier().of_equations(closed)


def _collectives(equations: list[Equation]) -> Iterator[Equation]:
    for equation in equations:
        name, params = equation.primitive.name, equation.params
        if name not in LOCAL | BIND_AXES:
            axes = jax.tree.leaves([params.get("axis_name"), params.get("axes")])
            if not all(isinstance(axis, int | np.integer) for axis in axes):
                yield equation
            yield from _collectives(inner_equations(equation))


def _retraced(closed: ClosedJaxpr, function: Callable[..., Any]) -> ClosedJaxpr:
    return jax.make_jaxpr(function)(*closed.in_avals)


def _with_plain_keys(closed: ClosedJaxpr) -> ClosedJaxpr:
    """With each random key among the constants stored as its integers."""
    bits = {id(key): jax.random.key_data(key) for key in closed.consts if _is_traced_key(key)}
    with jax.core.eval_context():
        known = [key for key in closed.consts if is_key(key) and id(key) not in bits]
        bits |= {id(key): jax.random.key_data(key) for key in known}

    def restored(value: Any) -> Any:
        if not is_key(value):
            return value
        return jax.random.wrap_key_data(bits[id(value)], impl=jax.random.key_impl(value))

    def function(*inputs: Any) -> Any:
        return jax.core.eval_jaxpr(closed.jaxpr, list(map(restored, closed.consts)), *inputs)

    return _retraced(closed, function)


def _is_replicated(value: Any) -> bool:
    """Whether it is traced under `shard_map`, and the same on some of the devices."""
    if not isinstance(value, jax.core.Tracer):
        return False
    return jax.typeof(varying(value)).mat.varying != jax.typeof(value).mat.varying


def _with_varying_constants(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The solver passes all traced values as differing between devices, the captured ones too."""

    def rule(equation: Equation, operands: list[Any]) -> Sequence[Any]:
        pairs = zip(operands, equation.invars, strict=True)
        if all(jax.typeof(operand).mat == atom.aval.mat for operand, atom in pairs):
            return bind(equation, operands)
        if equation.primitive.name in PLAIN_CALLS:
            return evaluate(equation.params[PLAIN_CALLS[equation.primitive.name]], operands, rule)
        if equation.primitive.name in CONTROL:
            raise ValueError(
                f"Under `shard_map`, a `{equation.primitive.name}` in the problem closes over a "
                "traced value that the devices share. Pass that value in `args`."
            )
        return bind(equation, operands)

    constants = [varying(each) if _is_replicated(each) else each for each in closed.consts]
    changed = ClosedJaxpr(closed.jaxpr, constants)
    return _retraced(closed, lambda *inputs: evaluate(changed, inputs, rule))


def _is_traced_key(value: Any) -> bool:
    return is_key(value) and isinstance(value, jax.core.Tracer)


class _Copier:
    """Copies the arrays within nested functions. JAX keeps views, which change with the user's.

    What holds none stays the same object, so that JAX's caches go on knowing it.
    """

    def __init__(self) -> None:
        self.copies: dict[int, Any] = {}

    def of(self, value: Any) -> Any:
        if id(value) not in self.copies:
            self.copies[id(value)] = value, self._copied(value)
        return self.copies[id(value)][1]

    def of_equations(self, function: Any) -> Any:
        jaxpr, constants = opened(function)
        equations = list(map(self._equation, jaxpr.eqns))
        if _same(equations, jaxpr.eqns):
            return function
        jaxpr = jaxpr.replace(eqns=equations)
        return ClosedJaxpr(jaxpr, constants) if isinstance(function, ClosedJaxpr) else jaxpr

    def _copied(self, value: Any) -> Any:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            function = self.of_equations(value)
            jaxpr, constants = opened(function)
            copies = list(map(self._array, constants))
            return function if _same(copies, constants) else ClosedJaxpr(jaxpr, copies)
        if type(value) in (tuple, list):
            copies = list(map(self.of, value))
            return value if _same(copies, value) else type(value)(copies)
        return value

    def _equation(self, equation: Equation) -> Equation:
        params = {name: self.of(value) for name, value in equation.params.items()}
        operands = list(map(self._operand, equation.invars))
        if _same(params.values(), equation.params.values()) and _same(operands, equation.invars):
            return equation
        return equation.replace(params=params, invars=operands)

    def _operand(self, atom: Any) -> Any:
        is_view = isinstance(atom, Literal) and isinstance(atom.val, np.ndarray)
        return Literal(atom.val.copy(), atom.aval) if is_view else atom

    def _array(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.copy()
        # On a CPU, a JAX array may lie in the memory of the NumPy array that it was made from.
        is_known = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
        return np.array(value) if is_known and not is_key(value) else value


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
