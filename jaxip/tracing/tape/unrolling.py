"""Unroll a traced function into the graph, for instances that run side by side.

All instances compute everything. A branch is skipped if no live instance takes it, a loop ends when
none wants another trip, and selections keep each instance's own results.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

from jaxip.tracing import branches, moves
from jaxip.tracing.primitives import MOVES, Equation, carry_span, evaluate, is_foldable
from jaxip.tracing.tape.algebra import Algebra
from jaxip.tracing.tape.graph import ONE, ZERO, Refs, Unsuitable
from jaxip.tracing.tape.operations import CROWD
from jaxip.tracing.tape.rules import IDENTITIES, RULES

CALLS = {
    **dict.fromkeys(["jit", "remat2"], "jaxpr"),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
    "custom_vmap_call": "call",
}
PASSIVE = frozenset([*MOVES, *IDENTITIES])  # These compute nothing.
UNSIGNED = frozenset("add convert_element_type div lt select_n sub".split())
LEAST_INTEGER_BYTES = 4
LARGEST_EXACT = 2**53
LEAST_BLOCKED = 16  # A matrix product with no shorter side is better left to a library.


class Size(NamedTuple):
    """Of a function, with its scans unrolled."""

    equations: int
    entries: int
    blocked: int
    """Multiplications in products of matrices."""


def size(jaxpr: Any) -> Size:
    total = np.zeros(len(Size._fields), int)
    for equation in jaxpr.eqns:
        entries, blocked = sum(getattr(var.aval, "size", 0) for var in equation.outvars), 0
        if equation.primitive.name == "dot_general":
            (*_, rows, inner), (*_, columns, _) = (
                moves.factor_positions(equation, side).shape for side in (0, 1)
            )
            entries *= inner
            blocked = entries * (min(rows, inner, columns) >= LEAST_BLOCKED)
        total += (1, entries, blocked)
        for inner_jaxpr in jaxprs_in_params(equation.params):
            repeats = equation.params["length"] if equation.primitive.name == "scan" else 1
            total += repeats * np.array(size(inner_jaxpr))
    return Size(*total.tolist())


def flatten(arrays: Sequence[Refs]) -> Refs:
    return np.concatenate([np.zeros(0, np.int32), *map(np.ravel, arrays)])


def unflatten(refs: Refs, like: Sequence[Any]) -> list[Refs]:
    ends = np.cumsum([math.prod(each.shape) for each in like], dtype=int)
    return [
        part.reshape(each.shape) for part, each in zip(np.split(refs, ends), like, strict=False)
    ]


class Unroller(NamedTuple):
    algebra: Algebra
    dtype: np.dtype
    """Of the machine, which holds integers and flags as floats too."""
    rounded: Refs
    """Inputs that are integers too wide for `dtype`. They can only be turned into floats."""
    live: Any
    quorum: Any

    def call(self, closed: Any, inputs: Sequence[Refs]) -> list[Refs]:
        def in_shape(equation: Equation, operands: list[Refs]) -> list[Refs]:
            pairs = zip(self._equation(equation, operands), equation.outvars, strict=True)
            return [
                refs if refs.shape == var.aval.shape else np.broadcast_to(refs, var.aval.shape)
                for refs, var in pairs
            ]

        return evaluate(closed, inputs, in_shape, self.constant)

    def constant(self, value: Any) -> Refs:
        if isinstance(value, jax.core.Tracer) or not _is_real(jnp.result_type(value)):
            raise Unsuitable("A constant is no array of real numbers.")
        array = np.asarray(value)
        if array.dtype.kind in "iu" and np.any(np.abs(array.astype(float)) >= LARGEST_EXACT):
            raise Unsuitable("An integer is too large.")
        return self.algebra.constant(array)

    def _equation(self, equation: Equation, inputs: list[Refs]) -> list[Refs]:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            return self.call(params[CALLS[name]], inputs)
        if name in ("branch", "cond", "scan", "while"):
            return getattr(self, f"_{name}")(params, inputs)
        if name == "custom_linear_solve":
            lengths = params["const_lengths"]
            first, solve = lengths.matvec + lengths.vecmat, params["jaxprs"].solve
            return self.call(solve, inputs[first : first + lengths.solve] + inputs[sum(lengths) :])
        if name == "shortcut":
            return params["unrolled"](self.algebra, *inputs)
        try:
            if name not in RULES:
                raise Unsuitable(f"`{name}` has no scalar form.")
            if name not in PASSIVE:
                self._check_types(equation, inputs)
            outputs = RULES[name](self.algebra, equation, *inputs)
        except Unsuitable:
            if not (is_foldable(equation) and self.algebra.is_constant(flatten(inputs)).all()):
                raise
            return self._fold(equation, inputs)
        return outputs if isinstance(outputs, list) else [np.asarray(outputs)]

    def _check_types(self, equation: Equation, inputs: list[Refs]) -> None:
        """Floats of the machine's width must be able to stand in for this operation's numbers."""
        # A conversion takes any type, and rounds as the machine's inputs were rounded.
        converts = equation.primitive.name == "convert_element_type"
        if equation.primitive.name == "select_n" and equation.outvars[0].aval.dtype.kind == "f":
            return  # It only passes floats on.
        # A scatter computes nothing with its indices, and its updates have its result's type.
        scatters = equation.primitive.name.startswith("scatter")
        atoms = equation.outvars + ([] if converts or scatters else equation.invars)
        types = {atom.aval.dtype for atom in atoms}
        # An integer must not wrap around. The unsigned ones of a search never do.
        kinds = "biu" if equation.primitive.name in UNSIGNED else "bi"
        narrow = any(dtype.kind in "iu" and dtype.itemsize < LEAST_INTEGER_BYTES for dtype in types)
        if narrow or any(dtype != self.dtype and dtype.kind not in kinds for dtype in types):
            raise Unsuitable(f"It computes in {types}.")
        counts = self.rounded.size and any(dtype.kind in "iu" for dtype in types)
        if counts and np.isin(flatten(inputs), self.rounded).any():
            raise Unsuitable("It computes with a wide integer.")

    def _fold(self, equation: Equation, inputs: list[Refs]) -> list[Refs]:
        pairs = zip(inputs, equation.invars, strict=True)
        arrays = [self.algebra.values(refs).astype(atom.aval.dtype) for refs, atom in pairs]
        return [self.constant(array) for array in moves.compute(equation, arrays)]

    def many(self, flag: Refs) -> Refs:
        """Whether more live instances than the quorum raise the flag."""
        crowd = self.algebra.apply(CROWD, self.algebra.both(self.live, flag))
        return self.algebra.less(self.quorum, crowd)

    def only_if(self, flag: Refs, compute: Callable[["Unroller"], list[Refs]]) -> list[Refs]:
        """Results that are meaningful only for the instances that raise the flag."""
        taking = self._replace(live=self.algebra.both(self.live, flag))
        with self.algebra.branch(taking.live):
            # A negation that the caller made of these would be computed even when they are not.
            return [self.algebra.plain(np.asarray(refs)) for refs in compute(taking)]

    def _branch(self, params: dict[str, Any], inputs: list[Refs]) -> list[Refs]:
        algebra, body = self.algebra, params["body"]
        flag, operands, otherwise = branches.split(inputs, body)
        if params["patient"]:
            flag = algebra.either(flag, algebra.invert(self.many(flag)))
            results = self._replace(live=algebra.both(self.live, flag)).call(body, operands)
        elif flag == ZERO:
            return otherwise
        else:
            results = self.only_if(flag, lambda taking: taking.call(body, operands))
            flag = algebra.both(self.live, flag)
            algebra.rare.append(flag)
        return unflatten(algebra.select(flag, flatten(results), flatten(otherwise)), otherwise)

    def _cond(self, params: dict[str, Any], inputs: list[Refs]) -> list[Refs]:
        algebra, (index, *operands), cases = self.algebra, inputs, params["branches"]
        if algebra.is_constant(index):
            return self.call(cases[int(algebra.values(index))], operands)
        flags = [algebra.invert(index), index]
        if len(cases) != len(flags):
            flags = [
                RULES["eq"](algebra, None, index, k) for k in algebra.constant(range(len(cases)))
            ]
        merged: list[Refs] = []
        for flag, branch in zip(flags, cases, strict=True):
            if branch.eqns:
                results = self.only_if(
                    flag, functools.partial(Unroller.call, closed=branch, inputs=operands)
                )
            else:
                results = self.call(branch, operands)
            chosen = algebra.select(flag, flatten(results), flatten(merged or results))
            merged = unflatten(chosen, results)
        return merged

    def _while(self, params: dict[str, Any], inputs: list[Refs]) -> list[Refs]:
        tests, steps = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        cells = self.algebra.cells(sum(refs.size for refs in inputs[steps:]))
        carry = unflatten(cells, inputs[steps:])

        def test(state: list[Refs]) -> Refs:
            return self.call(params["cond_jaxpr"], inputs[:tests] + state)[0]

        def trip(going: Unroller) -> list[Refs]:
            return going.call(params["body_jaxpr"], inputs[tests:steps] + carry)

        certain = test(inputs[steps:]) == ONE
        self.store(cells, flatten(inputs[steps:]))
        if certain:
            return self._until(cells, test, trip)
        self.loop(cells, lambda: test(carry), trip)
        return carry

    def _until(
        self,
        cells: Refs,
        test: Callable[[list[Refs]], Refs],
        trip: Callable[["Unroller"], list[Refs]],
    ) -> list[Refs]:
        """A loop of at least one trip. An instance that is done repeats its last, to the same end.

        So the results are never stored, and neither is what only they depend on.
        """
        algebra, head = self.algebra, len(self.algebra.blocks) - 1
        results = trip(self)
        self._repeat(head, algebra.both(self.live, test(results)), cells, lambda _: results)
        return results

    def store(self, cells: Refs, sources: Refs) -> None:
        self.algebra.store(cells, self.algebra.plain(sources))
        self.algebra.end_block()

    def loop(
        self, cells: Refs, test: Callable[[], Refs], trip: Callable[["Unroller"], list[Refs]]
    ) -> None:
        """Store the results of `trip` in `cells`, for as long as some instance passes `test`."""
        head = len(self.algebra.blocks) - 1
        self._repeat(head, self.algebra.both(self.live, test()), cells, trip)

    def _repeat(
        self, head: int, live: Refs, cells: Refs, trip: Callable[["Unroller"], list[Refs]]
    ) -> None:
        algebra = self.algebra
        leaving = algebra.end_block(live)
        with algebra.scope():
            outer = len(algebra.rare)
            results = algebra.select(live, flatten(trip(self._replace(live=live))), cells)
            self._store_either(cells, results, algebra.rare[outer:])
        algebra.end_block(ZERO, head)
        leaving.target = len(algebra.blocks) - 1

    def _store_either(self, cells: Refs, sources: Refs, rare: list[Refs]) -> None:
        """Store `sources`, by a shorter way if no instance has raised one of the `rare` flags."""
        algebra = self.algebra
        usual = algebra.assuming_false(np.array(rare, np.int32), sources)
        if np.array_equal(usual, sources):
            return algebra.store(cells, algebra.plain(sources))
        raised = algebra.apply(CROWD, functools.reduce(algebra.either, rare))
        for wanted, values in ((raised, sources), (algebra.invert(raised), usual)):
            with algebra.branch(wanted):
                algebra.store(cells, algebra.plain(values))

    def _scan(self, params: dict[str, Any], inputs: list[Refs]) -> list[Refs]:
        (first, last), body, length = carry_span(params), params["jaxpr"], params["length"]
        carry = inputs[first:last]
        stacked = [np.empty((length, *a.shape), np.int32) for a in body.out_avals[last - first :]]
        for step in range(length)[:: -1 if params["reverse"] else 1]:
            outputs = self.call(
                body, inputs[:first] + carry + [x[step, ...] for x in inputs[last:]]
            )
            carry = outputs[: last - first]
            for whole, piece in zip(stacked, outputs[last - first :], strict=True):
                whole[step] = piece
        return carry + stacked


def _is_real(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and not jnp.issubdtype(dtype, jnp.complexfloating)
