"""Branches and loops. What they change lives in cells, and the rest passes them by."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from jax.extend.core import jaxprs_in_params

from jaxip.compiler import carries, encodings, indexing, reductions
from jaxip.compiler.arrays import FEW_VALUES, Array, Arrays, Value, is_known
from jaxip.compiler.foreign import calls_user
from jaxip.compiler.graph import Block, Cell, Control, Kind, Node
from jaxip.compiler.ir import BOOL, INDEX, RARELY
from jaxip.jaxutil import branches
from jaxip.jaxutil.branches import Use
from jaxip.jaxutil.primitives import Equation, carry_span, inner_equations
from jaxip.jaxutil.recurrences import is_marked

MOST_SCALARS = 8  # An array with no more entries is held as scalars.
MOST_UNROLLED = 3000  # Entries that a scan may compute in all, and still be unrolled.
MOST_STEPS = 64  # Of a scan that is unrolled, however little each computes.
MOST_MASKED_STEPS = 32  # Masks among its inputs spare most of the work, if they are constants.
LIGHT_BRANCH = 200  # Entries. A `cond` that computes no more runs all its branches.
EXPANSION = 200  # Operations for each entry of a random draw, a special function or the like.
SHARES = {Use.RARE: RARELY, Use.OCCASIONAL: 1 / 4}  # Of the times that a branch is reached.
INDEXING = frozenset("dynamic_slice dynamic_update_slice gather scatter scatter-add".split())
UNREPEATABLE = INDEXING - {"gather", "scatter-add"} | {"branch"}


class Translator(Protocol):
    arrays: Arrays

    def call(self, closed: Any, inputs: Sequence[Value]) -> list[Value]: ...

    def is_simple(self, primitive: str) -> bool: ...


def _work(translator: Translator, jaxpr: Any) -> float:
    """About how many entries a function computes. A loop or a callback makes that infinite."""
    total = math.inf if jaxpr.effects else 0.0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        repeats = math.inf if name == "while" else equation.params.get("length", 1)
        total += math.inf if not inner and calls_user(equation) else 0
        own = sum(getattr(var.aval, "size", 0) for var in equation.outvars)
        own *= 1 if translator.is_simple(name) else EXPANSION
        total += repeats * (1 + sum(_work(translator, each) for each in inner)) if inner else own
    return total


def _close(arrays: Arrays, op: str, control: Control) -> None:
    control.node = arrays.fresh(op, BOOL, 1, (), control)
    for block in control.blocks:
        block.control = control.node


def only_if(
    arrays: Arrays,
    flag: Value,
    compute: Callable[[], list[Value]],
    otherwise: Sequence[Value],
    use: Use = Use.RARE,
) -> list[Value]:
    """`compute()` if the flag is raised, and else `otherwise`."""
    if is_known(flag):
        return compute() if flag else list(otherwise)
    with arrays.within(Kind.RARE if use.is_seldom else Kind.USUAL) as block:
        results = compute()
    (condition,) = arrays.scalars(flag)
    _close(arrays, "if", Control([block], condition, share=SHARES.get(use, 1.0)))
    arrays.branch_flags.add(condition)
    return _chosen(arrays, flag, results, otherwise)


def _chosen(arrays: Arrays, flag: Value, new: Sequence[Value], old: Sequence[Value]) -> list[Value]:
    """A branch that is skipped leaves rubbish in its nodes, and no selection picks that."""
    select = functools.partial(arrays.apply, "select")
    pairs = zip(new, old, strict=True)
    return [b if a is b or not b.size else arrays.each(select, flag, a, b) for a, b in pairs]


def branch(translator: Translator, equation: Equation, *inputs: Value) -> list[Value]:
    arrays, body = translator.arrays, equation.params["body"]
    flag, operands, otherwise = branches.split(inputs, body)
    compute = functools.partial(translator.call, body, operands)
    if (use := equation.params["use"]) is not Use.PATIENT:
        return only_if(arrays, flag, compute, otherwise, use)
    if not arrays.side_by_side or is_known(flag):
        return compute()
    # Those that would pay wait for as long as any other goes on.
    anyone = arrays.of_node(arrays.fresh("any", BOOL, 1, tuple(arrays.scalars(flag))), ())
    going = arrays.compute("or", flag, arrays.compute("not", anyone))
    return only_if(arrays, going, compute, otherwise, Use.USUAL)


def cond(translator: Translator, equation: Equation, index: Value, *inputs: Value) -> list[Value]:
    arrays, cases = translator.arrays, equation.params["branches"]
    index = arrays.compute("min", arrays.compute("max", index, 0), len(cases) - 1)
    if isinstance(index, np.ndarray):
        return translator.call(cases[int(index)], inputs)
    works = [_work(translator, case.jaxpr) for case in cases]
    lightest = works.index(min(works)) if min(works) <= LIGHT_BRANCH else None
    results: list[Value] = list(map(encodings.blank, equation.outvars))
    results = results if lightest is None else translator.call(cases[lightest], inputs)
    for number in set(range(len(cases))) - {lightest}:
        flag = arrays.compute("eq", index, number)
        compute = functools.partial(translator.call, cases[number], inputs)
        if works[number] <= LIGHT_BRANCH:
            results = _chosen(arrays, flag, compute(), results)
        else:
            results = only_if(arrays, flag, compute, results)
    return results


class _Loop:
    """The cells of a loop's carry. It is made before the loop is entered."""

    def __init__(self, arrays: Arrays, body: Any, firsts: Sequence[Value], offset: int) -> None:
        """The carry begins at `offset` among the inputs of `body`."""
        self.arrays, self.control = arrays, Control([])
        self._outside: dict[Node, Node] = {}
        pairs = list(zip(body.invars[offset:], body.outvars, firsts, strict=False))
        indexed = {id(e.invars[0]) for e in body.eqns if e.primitive.name in INDEXING}
        self._firsts = [
            first if var is following or not first.size else self._parts(first, id(var) in indexed)
            for var, following, first in pairs
        ]
        self._moving = [var is not following and first.size for var, following, first in pairs]

    def _parts(self, first: Value, indexed: bool) -> tuple[Array, list[Node]]:
        """The carry's layout, and for each of its cells what that starts with."""
        arrays, size = self.arrays, first.size
        if size <= MOST_SCALARS:
            marks = [arrays.fresh("mark", first.dtype, 1) for _ in range(size)]
            return arrays.lift(arrays.of_scalars(marks, first.shape)), arrays.scalars(first)
        # Entries that start as constants often stay so. In a cell of their own, they are dead.
        lifted = arrays.lift(first)
        constants = [slot for slot, node in enumerate(lifted.nodes) if node.op == "literal"]
        kinds = [lifted.layout.slots == slot for slot in constants[:FEW_VALUES]]
        kinds.append(~np.isin(lifted.layout.slots, constants[:FEW_VALUES]))
        groups = [np.flatnonzero(each) for each in kinds if each.any()]
        groups = [np.arange(size)] if indexed else groups
        parts = [arrays.lift(arrays.take(first, group)) for group in groups]
        starts = [
            part.nodes[0] if [node.size for node in part.nodes] == [1] else arrays.contiguous(part)
            for part in parts
        ]
        marks = [arrays.fresh("mark", first.dtype, len(group)) for group in groups]
        order = np.argsort(np.concatenate(groups)).reshape(first.shape)
        whole = [arrays.of_node(mark, (mark.size,)) for mark in marks]
        (view,) = arrays.move(lambda *a: [np.concatenate(a)[order]], None, *whole)
        starts = [starts[marks.index(mark)] for mark in arrays.lift(view).nodes]
        return arrays.lift(view), starts

    def enter(self, block: Block) -> list[Value]:
        self.control.blocks.append(block)

        def cells(view: Array, starts: list[Node]) -> Array:
            pairs = zip(view.nodes, starts, strict=True)
            return view._replace(nodes=tuple(self.cell(mark, start) for mark, start in pairs))

        pairs = zip(self._firsts, self._moving, strict=True)
        self.carry: list[Any] = [cells(*first) if moving else first for first, moving in pairs]
        return self.carry

    def cell(self, like: Node, first: Node | None, size: int | None = None) -> Node:
        attr = Cell(self.control, first)
        return self.arrays.fresh("cell", like.dtype, size or like.size, (), attr)

    def store(self, following: Sequence[Value]) -> None:
        for value, view, moving in zip(following, self.carry, self._moving, strict=False):
            for cell, piece in self.arrays.pieces(value, view) if moving else ():
                cell.attr.moves += carries.moves(self.arrays, cell, piece)

    def afterwards(self, value: Value) -> Value:
        """A value from within the loop, as its last trip left it."""

        def outside(node: Node) -> Node:
            if node.block.loop is self.control.blocks[0] and node not in self._outside:
                args = self.control.node, node
                self._outside[node] = self.arrays.fresh("result", node.dtype, node.size, args)
                self._outside[node].unsigned = node.unsigned
            return self._outside.get(node, node)

        if isinstance(value, np.ndarray):
            return value
        return value._replace(nodes=tuple(map(outside, value.nodes)))


def _is_repeatable(equations: Sequence[Equation]) -> bool:
    return all(
        is_marked(each)
        or (each.primitive.name not in UNREPEATABLE and _is_repeatable(inner_equations(each)))
        for each in equations
    )


def while_loop(translator: Translator, equation: Equation, *inputs: Value) -> list[Value]:
    arrays, params = translator.arrays, equation.params
    tests, steps = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    test, body = params["cond_jaxpr"], params["body_jaxpr"]
    shape = test.out_avals[0].shape

    def wanted(carry: Sequence[Value]) -> Value:
        (flags,) = translator.call(test, [*inputs[:tests], *carry])
        return reductions.along(arrays, "or", flags, range(len(shape))) if shape else flags

    def trip(carry: Sequence[Value]) -> list[Value]:
        following = translator.call(body, [*inputs[tests:steps], *carry])
        if not shape:
            return following
        # Under `vmap` each row of the carry has a flag, and stays as it is once that is down.
        (flags,) = translator.call(test, [*inputs[:tests], *carry])
        rows = [flags.reshape(shape + (1,) * (len(old.shape) - len(shape))) for old in carry]
        triples = zip(rows, following, carry, strict=True)
        return [_chosen(arrays, row, [new], [old])[0] for row, new, old in triples]

    at_first = None if test.effects else wanted(inputs[steps:])
    if isinstance(at_first, np.ndarray) and not at_first:
        return list(inputs[steps:])
    # With a first trip that is certain, the results need no cells: an instance that is done can
    # repeat its last trip, to the same end. That must be cheap, and leave no trace.
    certain = isinstance(at_first, np.ndarray) and not body.effects and _is_repeatable(body.eqns)
    loop = _Loop(arrays, body.jaxpr, inputs[steps:], steps - tests)
    with arrays.within(Kind.LOOP) as head:
        results = trip(loop.enter(head)) if certain else loop.enter(head)
        (loop.control.flag,) = arrays.scalars(wanted(results))
        with arrays.within(Kind.USUAL) as rest:
            loop.control.blocks.append(rest)
            loop.store(results if certain else trip(results))
    _close(arrays, "while", loop.control)
    return list(map(loop.afterwards, results))


def scan(translator: Translator, equation: Equation, *inputs: Value) -> list[Value]:
    arrays, params = translator.arrays, equation.params
    (first, last), body, length = carry_span(params), params["jaxpr"], params["length"]
    constants, carry, sequences = inputs[:first], inputs[first:last], inputs[last:]
    masked = any(is_known(each) and each.dtype == BOOL for each in sequences)
    if length <= (MOST_MASKED_STEPS if masked else 1) or (
        length <= MOST_STEPS and length * _work(translator, body.jaxpr) <= MOST_UNROLLED
    ):
        return _unrolled(translator, equation, constants, carry, sequences)
    loop = _Loop(arrays, body.jaxpr, carry, first)
    readers = [_reader(arrays, sequence) for sequence in sequences]
    with arrays.within(Kind.LOOP) as block:
        counter = loop.control.counter = arrays.fresh("counter", INDEX, 1)
        counter.span = 0, length - 1
        step: Value = arrays.of_node(counter, ())
        step = arrays.compute("sub", length - 1, step) if params["reverse"] else step
        slices = [read(step) for read in readers]
        outputs = translator.call(body, [*constants, *loop.enter(block), *slices])
        loop.store(outputs)
        stacked = [_stacked(loop, each, step, length) for each in outputs[last - first :]]
    _close(arrays, "for", loop.control)
    return list(map(loop.afterwards, [*loop.carry, *stacked]))


def _unrolled(
    translator: Translator, equation: Equation, constants: Any, carry: Any, sequences: Any
) -> list[Value]:
    arrays, params, steps = translator.arrays, equation.params, {}
    slices = [arrays.move(list, "rows", sequence) for sequence in sequences]
    for step in range(params["length"])[:: -1 if params["reverse"] else 1]:
        outputs = translator.call(params["jaxpr"], [*constants, *carry, *(a[step] for a in slices)])
        carry, steps[step] = outputs[: len(carry)], outputs[len(carry) :]
    if not steps:
        return [*carry, *map(encodings.blank, equation.outvars[len(carry) :])]
    columns = zip(*(steps[step] for step in sorted(steps)), strict=True)
    return [*carry, *(arrays.move(lambda *a: [np.stack(a)], None, *c)[0] for c in columns)]


def _reader(arrays: Arrays, sequence: Value) -> Callable[[Value], Value]:
    """How to read one step's slice. What lies at even distances is read where it is."""
    length, shape = sequence.shape[0], sequence.shape[1:]
    if not sequence.size or (isinstance(sequence, np.ndarray) and not sequence.strides[0]):
        return lambda _: np.asarray(arrays.view(sequence, "__getitem__", 0))
    width = sequence.size // length
    if isinstance(sequence, np.ndarray):
        sequence = arrays.of_node(arrays.contiguous(sequence), sequence.shape)
    slots, places = (
        a.reshape(length, width) for a in (sequence.layout.slots, sequence.layout.places)
    )
    strides = places[1] - places[0]
    even = np.all(slots == slots[0], axis=0) & np.all(np.diff(places, axis=0) == strides, axis=0)
    groups = []
    for slot, stride in sorted(
        set(zip(slots[0, even].tolist(), strides[even].tolist(), strict=True))
    ):
        (columns,) = np.nonzero(even & (slots[0] == slot) & (strides == stride))
        groups.append((columns, sequence.nodes[slot], stride, places[0, columns]))
    if len(columns := np.flatnonzero(~even)):
        rest = arrays.take(sequence, np.arange(sequence.size).reshape(length, width)[:, columns])
        groups.append((columns, arrays.contiguous(rest), len(columns), np.arange(len(columns))))
    order = np.argsort(np.concatenate([group[0] for group in groups])).reshape(shape)

    def read(step: Value) -> Value:
        parts = [
            indexing.fetch(arrays, node, arrays.compute("mul", step, stride), starts)
            for _, node, stride, starts in groups
        ]
        return arrays.move(lambda *a: [np.concatenate(a)[order]], None, *parts)[0]

    return read


def _stacked(loop: _Loop, value: Value, step: Value, length: int) -> Value:
    """`value` over all steps. Each of its nodes that changes gets a cell with a row per step."""
    arrays = loop.arrays
    if isinstance(value, np.ndarray):
        return np.broadcast_to(value, (length, *value.shape))
    slots, places = value.layout.slots, value.layout.places.copy()
    nodes, strides = list(value.nodes), np.zeros(value.size, int)
    for slot, node in enumerate(value.nodes):
        if node.block.nearest_open() is arrays.block:
            own = slots == slot
            kept, places[own] = np.unique(places[own], return_inverse=True)
            strides[own], nodes[slot] = len(kept), loop.cell(node, None, length * len(kept))
            source = arrays.take(arrays.of_node(node, (node.size,)), kept)
            offset = arrays.compute("mul", step, len(kept))
            nodes[slot].attr.moves += arrays.scattered(source, np.arange(len(kept)), offset)
    rows = places + strides * np.arange(length)[:, None]
    layout = arrays.layouts.layout(np.tile(slots, length), rows.ravel())
    return Array((length, *value.shape), value.dtype, layout, tuple(nodes))
