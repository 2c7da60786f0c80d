"""Run a jaxpr on arrays of nodes, and so make its graph and then its IR."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxip.compiler import (
    control,
    emission,
    encodings,
    expansions,
    foreign,
    ir,
    matrices,
    recurrences,
    schedule,
)
from jaxip.compiler.arrays import Arrays, Value
from jaxip.compiler.graph import Cell, Control, Node, Unsupported
from jaxip.compiler.rules import SIMPLE, rule_for
from jaxip.jaxutil import zeros
from jaxip.jaxutil.primitives import Equation, called, needed_equations, opened, signature

MOST_ENTRIES = 2**26  # Of one array. The compiler keeps two indices for each.


def translate(
    closed: ClosedJaxpr, batched: Sequence[bool] | None = None, sparse: bool = False
) -> ir.Program:
    """The IR of a function. It raises `Unsupported` if there is none.

    Args:
        closed: The function, for one instance.
        batched: If instances will run side by side, the inputs in which they differ.
        sparse: Whether constant zeros act as in a sparse matrix, outside `zeros.exact`.
    """
    translator = _Translator(batched is not None, sparse)
    arrays, kinds = translator.arrays, list(map(encodings.kind_of, closed.in_avals))
    inputs = [arrays.fresh("input", kind.dtype, kind.size) for kind in kinds]

    def given(node: Node, shape: tuple[int, ...], differs: bool) -> Value:
        if not node.size:
            return np.zeros(shape, node.dtype)
        # Instances lie one after another, and are worked on entry by entry.
        node = arrays.fresh("copy", node.dtype, node.size, (node,)) if differs else node
        whole = arrays.of_node(node, shape)
        return whole if node.size > control.MOST_SCALARS else arrays.apart(whole)

    shapes = [kind.shape for kind in kinds]
    flags = batched or [False] * len(inputs)
    results = translator.call(closed, list(map(given, inputs, shapes, flags)))
    whole, outputs = Control([arrays.root]), []
    for value in results:
        places = np.arange(value.size).reshape(value.shape)
        cell = Cell(whole, None, arrays.scattered(value, places) if value.size else [])
        outputs.append(arrays.fresh("output", value.dtype, value.size, (), cell))
    program = emission.emit(schedule.plan(arrays, outputs), inputs, outputs)
    arrays.release()
    return program


class _Translator:
    def __init__(self, side_by_side: bool, sparse: bool) -> None:
        self.under_way: list[Equation] = []  # From the outermost on.
        self._constants: dict[Any, tuple[Any, np.ndarray]] = {}
        self.arrays = Arrays()
        self.arrays.sparse, self.arrays.side_by_side = sparse, side_by_side

    def is_simple(self, primitive: str) -> bool:
        return primitive in SIMPLE

    def call(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr, constants = opened(closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        known.update(
            zip(jaxpr.constvars, map(self._constant, jaxpr.constvars, constants), strict=True)
        )

        def read(atom: Any) -> Value:
            return self._constant(atom, atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in self.arrays.once(jaxpr, functools.partial(needed_equations, jaxpr)):
            outputs = self._equation(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _constant(self, atom: Any, value: Any) -> np.ndarray:
        """One array for each object, so that it is analysed once."""
        if isinstance(value, jax.core.Tracer):
            raise Unsupported("it closes over a traced value")
        if (key := (id(value), atom.aval.dtype)) not in self._constants:
            self._constants[key] = value, encodings.encoded(value, atom.aval)
        return self._constants[key][1]

    def _equation(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        arrays, was_sparse = self.arrays, self.arrays.sparse
        self.under_way.append(equation)
        try:
            kinds = [encodings.kind_of(var.aval) for var in equation.outvars]
            largest = max([0, *[math.prod(kind.shape) for kind in kinds]])
            if not (largest or equation.effects):
                return [np.zeros(kind.shape, kind.dtype) for kind in kinds]
            if largest > MOST_ENTRIES:
                raise Unsupported(f"it makes an array of more than {MOST_ENTRIES:,} entries")
            arrays.sparse = was_sparse and not zeros.is_exact(equation)
            outputs = self._by_rule(equation, inputs)
        except Unsupported as error:
            error.equations.append(equation)
            raise
        finally:
            self.under_way.pop()
        arrays.sparse = was_sparse
        if not isinstance(outputs, list):
            fits = outputs.shape == kinds[0].shape
            return [outputs if fits else arrays.broadcast(outputs, kinds[0].shape)]
        pairs = zip(outputs, kinds, strict=True)
        return [arrays.broadcast(value, kind.shape) for value, kind in pairs]

    def _by_rule(self, equation: Equation, inputs: list[Any]) -> Any:
        if rule := rule_for(equation):
            return rule(self, equation, *inputs)
        if results := recurrences.by_kernel(self.arrays, equation, inputs):
            return results
        if call := called(equation, inputs):
            return self.call(*call)
        if (constants := expansions.folded(equation, inputs)) is not None:
            return constants
        is_real_lu = equation.primitive.name == "lu" and not encodings.is_needed(equation)
        if is_real_lu and matrices.suits_kernel(*inputs):
            return matrices.lu(self.arrays, *inputs)
        expand = functools.partial(expansions.expansion, equation)
        try:
            closed = self.arrays.once(("expansion", signature(equation)), expand)
        except Unsupported as error:
            return foreign.call(self.arrays, self.under_way[::-1], inputs, str(error))
        return self.call(closed, inputs)
