"""Find a matrix by following its entries through the traced product with it, and no zeros.

A line of a network depends on the few variables at its ends. But colouring computes it once per
colour, and the busiest node decides how many those are. Here an operation that moves or sums
entries only relabels them while tracing, and any other scales them.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxip.linalg.sparse.strands import Strand, collected, merged
from jaxip.tracing import kernels, moves
from jaxip.tracing.indexed import pick
from jaxip.tracing.moves import NOWHERE, positions
from jaxip.tracing.primitives import MOVES, Equation, bind, evaluate, is_foldable, pruned, rounds

INDEXED_COST = 4  # Of an entry that is gathered or scattered, beside one that is read in order.
LEAST_GAIN = 2
MOST_STRANDS = 12  # Of one array. Each repeats the operations on it.
MOST_IN_ALL = 3000  # Strands of all arrays. More would take long to trace and to compile.
MOST_ENTRIES = 2**24  # Of one strand.
RECOMPUTED = ("cos", "sin")  # XLA would compute these again for every strand.
# Elementwise operations, with the operands whose strands they pass on unchanged.
PASSING = {"add": {0, 1}, "add_any": {0, 1}, "copy": {0}, "fence": {0}, "pvary": {0}, "sub": {0}}
SCALING = frozenset("convert_element_type div mul neg select_n sub".split())


class Unsuitable(Exception):
    """The product has an operation with no rule here, or with too many terms."""


class Value(NamedTuple):
    array: Any
    known: Callable[[], np.ndarray] | None = None
    """Computes it while tracing, if it is a constant that no rounding has touched."""
    strands: list[Strand] | None = None
    """If it depends on the vector."""

    @property
    def indices(self) -> np.ndarray:
        if self.known is None:
            raise Unsuitable
        return self.known()


def follow(
    product: Callable[[Array], Array], vector: Array, colours: int
) -> tuple[Array, Strand] | None:
    """`product(vector)` and the matrix of that linear function, unless `colours` do better."""
    closed, places = pruned(jax.make_jaxpr(product)(vector)), []

    def attempt(vector: Array) -> list[Array]:
        follower, diagonal = Follower(), np.arange(vector.size)
        identity = Strand(diagonal, diagonal, jnp.ones((), vector.dtype))
        try:
            (result,) = follower.call(closed, [Value(vector, strands=[identity])])
        except Unsuitable:
            return []
        if not result.strands or LEAST_GAIN * follower.work > colours * follower.work_per_colour:
            return []
        found = collected(result.strands)
        places.extend([found.rows, found.columns])
        return [result.array, found.values]

    # Traced apart, an attempt that fails leaves nothing in the caller's trace.
    traced = jax.make_jaxpr(attempt)(vector)
    if not places:
        return None
    result, values = jaxpr_as_fun(traced)(vector)
    return result, Strand(places[0], places[1], values)


class Follower:
    """Runs a traced function, and tallies the entries that it computes and that a colour would."""

    def __init__(self) -> None:
        self.work = self.work_per_colour = self.strands = 0

    def call(self, closed: Any, inputs: list[Value]) -> list[Value]:
        if closed.effects:
            raise Unsuitable
        return evaluate(closed, inputs, self._equation, _constant)

    def _equation(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        name = equation.primitive.name
        if name == "jit":
            return self.call(equation.params["jaxpr"], inputs)
        arrays = bind(equation, [value.array for value in inputs])
        dependent = [number for number, value in enumerate(inputs) if value.strands is not None]
        if not dependent:
            arrays = list(map(kernels.store, arrays)) if name in RECOMPUTED else arrays
            return list(map(Value, arrays, _folded(equation, inputs)))
        if name not in MOVES or name == "gather":
            self.work_per_colour += max(
                atom.aval.size for atom in equation.invars + equation.outvars
            )
        if name in MOVES:
            found = self._move(equation, inputs)
        elif name in RULES:
            found = [
                [s for number in dependent for s in RULES[name](self, equation, inputs, number)]
            ]
        else:
            raise Unsuitable
        self.strands += sum(map(len, found))
        if self.strands > MOST_IN_ALL:
            raise Unsuitable
        return [Value(array, None, merged(new)) for array, new in zip(arrays, found, strict=True)]

    def _move(self, equation: Equation, inputs: list[Value]) -> list[list[Strand]]:
        data = MOVES[equation.primitive.name] or len(inputs)
        numbered, strands, size = [], [], 0
        for value, atom in zip(inputs[:data], equation.invars, strict=False):
            numbered.append(positions(atom.aval.shape) + size)
            strands += [strand._replace(rows=strand.rows + size) for strand in value.strands or []]
            size += atom.aval.size
        indices = [value.indices for value in inputs[data:]]
        return [
            self._moved(strands, origins, size)
            for origins in moves.move(equation, numbered + indices, NOWHERE)
        ]

    def _moved(self, strands: list[Strand], origins: np.ndarray, size: int) -> list[Strand]:
        copies = np.bincount(origins[origins != NOWHERE], minlength=size)
        if any(np.any(copies[strand.rows] > 1) for strand in strands):
            strands = self._tidied(strands)
        counts = [int(copies[strand.rows].sum()) for strand in strands]
        if max(counts, default=0) > MOST_ENTRIES:
            raise Unsuitable
        moved = [strand.moved(origins, size) for strand in strands]
        for old, new, count in zip(strands, moved, counts, strict=True):
            self.work += 0 if new.values is old.values else INDEXED_COST * count
        return moved

    def _tidied(self, strands: list[Strand]) -> list[Strand]:
        """Carry out the sums that were put off, before anything is done to each of their terms."""
        crowded = len(strands) > MOST_STRANDS
        loose = [strand for strand in strands if strand.summed or crowded]
        firm = [strand for strand in strands if not (strand.summed or crowded)]
        self.work += INDEXED_COST * sum(len(strand.rows) for strand in loose)
        return [*firm, collected(loose)] if loose else firm

    def elementwise(self, equation: Equation, inputs: list[Value], number: int) -> list[Strand]:
        name, kind = equation.primitive.name, equation.outvars[0].aval
        shape, strands = equation.invars[number].aval.shape, inputs[number].strands or []
        if shape != kind.shape:
            origins = np.broadcast_to(positions(shape), kind.shape)
            strands = self._moved(strands, origins, math.prod(shape))
        if number in PASSING.get(name, ()):
            return strands
        strands = self._tidied(strands)
        for strand in strands:
            self.work += len(strand.rows) * (1 if strand.spans(kind.size) else INDEXED_COST)
        return [s._replace(values=_scaled(equation, inputs, number, s)) for s in strands]

    def reduce(self, equation: Equation, inputs: list[Value], _: int) -> list[Strand]:
        results = positions(equation.outvars[0].aval.shape)
        targets = np.expand_dims(results, tuple(equation.params["axes"]))
        targets = np.broadcast_to(targets, equation.invars[0].aval.shape)
        return [strand.summed_into(targets) for strand in inputs[0].strands or []]

    def scatter(self, equation: Equation, inputs: list[Value], number: int) -> list[Strand]:
        strands, targets = (
            inputs[number].strands or [],
            moves.scattered(equation, inputs[1].indices),
        )
        return [strand.summed_into(targets) for strand in strands] if number else strands

    def contract(self, equation: Equation, inputs: list[Value], number: int) -> list[Strand]:
        """A product of matrices, as the sum of all its terms."""
        left, right = (moves.factor_positions(equation, side) for side in (0, 1))
        if left.size * right.shape[1] > MOST_ENTRIES:
            raise Unsuitable
        results = positions((*left.shape[:2], right.shape[1], 1))
        *factors, targets = np.broadcast_arrays(left[:, :, None], right[:, None], results)
        other, places = _factor(inputs, number).ravel(), factors[1 - number].ravel()
        terms = self._moved(
            inputs[number].strands or [], factors[number], (left, right)[number].size
        )
        self.work += INDEXED_COST * sum(len(strand.rows) for strand in terms)
        return [
            s._replace(values=s.values * pick(other, places[s.rows])).summed_into(targets)
            for s in terms
        ]


RULES: dict[str, Callable[..., list[Strand]]] = {
    **dict.fromkeys([*PASSING, *SCALING], Follower.elementwise),
    "dot_general": Follower.contract,
    "reduce_sum": Follower.reduce,
    "scatter-add": Follower.scatter,
}


def _constant(array: Any) -> Value:
    return Value(array, None if isinstance(array, jax.core.Tracer) else lambda: np.asarray(array))


def _folded(equation: Equation, inputs: list[Value]) -> list[Any]:
    """Per result, how to compute it while tracing, or `None`."""
    known = [value.known for value in inputs if value.known]
    if len(known) < len(inputs) or rounds(equation) or not is_foldable(equation):
        return [None] * len(equation.outvars)
    results = functools.cache(lambda: moves.compute(equation, [each() for each in known]))
    return [lambda number=number: results()[number] for number in range(len(equation.outvars))]


def _factor(inputs: list[Value], number: int) -> Array:
    """The operand that weighs or chooses operand `number`, and must not depend on the vector."""
    other = inputs[0 if number else 1]
    if other.strands is not None:
        raise Unsuitable
    return jnp.asarray(other.array)


def _scaled(equation: Equation, inputs: list[Value], number: int, strand: Strand) -> Array:
    """The values of a strand of operand `number`, after an elementwise operation."""
    name, kind = equation.primitive.name, equation.outvars[0].aval
    if not jnp.issubdtype(kind.dtype, jnp.floating) or (name, number) == ("div", 1):
        raise Unsuitable
    if name == "convert_element_type":
        return strand.values.astype(kind.dtype)
    if name in ("neg", "sub"):
        return -strand.values
    other = _factor(inputs, number)
    other = strand.beside(jnp.broadcast_to(other, kind.shape)) if other.ndim else other
    if name == "select_n":
        return jnp.where(other.astype(np.int32) == number - 1, strand.values, 0)
    return strand.values * other if name == "mul" else strand.values / other
