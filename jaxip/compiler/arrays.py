"""Arrays over the graph. Moving their entries costs nothing, and computing makes a node a class."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxip.compiler import operations
from jaxip.compiler.algebra import Algebra
from jaxip.compiler.graph import CONSTANTS, Node, Piece
from jaxip.compiler.ir import BOOL, COMPARISONS, INDEX
from jaxip.compiler.layouts import Index, Layout, Partition

FEW_VALUES = 3  # A constant with no more distinct values has a class for each.
LEAST_SHARE = 1 / 8  # In any other, zeros or infinities get a class if they make up this share.
# An operation with more classes than this first gathers its operands in one buffer each.
MOST_CLASSES, MOST_CLASSES_LATE = 512, 24
MOST_SPLINTERS = 150  # Likewise for classes of one entry.
MANY_NODES = 150_000  # From here on the second limit holds, which bounds the time to compile.
PLACE_BITS = 32

Reading = tuple[Node, Index | int]


class Array(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    layout: Layout
    nodes: tuple[Node, ...]

    @property
    def size(self) -> int:
        return self.layout.size

    def reshape(self, shape: Sequence[int]) -> "Array":
        return Array(tuple(shape), self.dtype, self.layout, self.nodes)


Value = Array | np.ndarray  # What is known while compiling stays in NumPy.


def is_known(value: Value) -> bool:
    return not isinstance(value, Array)


def _is_uniform(array: Array) -> bool:
    """Whether all its entries are one scalar."""
    return len(array.nodes) == 1 and array.nodes[0].size == 1


def _common_shape(values: Sequence[Value]) -> tuple[int, ...]:
    shape: tuple[int, ...] = ()
    for value in values:
        if value.shape and value.shape != shape:
            shape = _broadcast_shapes(shape, value.shape) if shape else value.shape
    return shape


_broadcast_shapes = functools.lru_cache(np.broadcast_shapes)


class Arrays(Algebra):
    side_by_side = False
    """Whether instances will ride in the lanes of vectors."""

    def __init__(self) -> None:
        super().__init__()
        self._plans: dict[Hashable, Any] = {}
        self._lifted: dict[int, tuple[np.ndarray, Array]] = {}

    def once(self, key: Hashable, plan: Callable[[], Any]) -> Any:
        if (found := self._plans.get(key)) is None:
            found = self._plans[key] = plan()
        return found

    def of_node(self, node: Node, shape: Sequence[int]) -> Array:
        """All of a node, or as many copies of a scalar as fill the `shape`."""
        size, copies = key = math.prod(shape), node.size == 1
        if key not in self._plans:
            zeros = np.zeros(size, np.int32)
            self._plans[key] = self.layouts.layout(zeros, zeros if copies else np.arange(size))
        return Array(tuple(shape), node.dtype, self._plans[key], (node,))

    def of_scalars(self, nodes: Sequence[Node], shape: Sequence[int]) -> Value:
        size = len(nodes)
        plan = functools.partial(self.layouts.layout, np.arange(size), np.zeros(size))
        return self.collect(self.once(size, plan), nodes, shape)

    def apart(self, array: Array) -> Value:
        """`array` as scalars, on which no loop will run."""
        copies = [self.node("copy", array.dtype, 1, (node,)) for node in self.scalars(array)]
        return self.of_scalars(copies, array.shape)

    def scalars(self, value: Value) -> list[Node]:
        array = self.lift(value)
        pairs = zip(array.layout.slots.tolist(), array.layout.places.tolist(), strict=True)
        return [self.read(array.nodes[slot], place) for slot, place in pairs]

    def at(self, places: np.ndarray) -> Array:
        """An operand that tells each class these `places` of its entries."""
        marker = self.fresh("data", INDEX, max(2, int(places.max()) + 1))
        layout = self.layouts.layout(np.zeros(places.size, np.uint8), places.ravel())
        return Array(places.shape, INDEX, layout, (marker,))

    def lift(self, value: Value) -> Array:
        if isinstance(value, Array):
            return value
        if id(value) not in self._lifted:
            if not value.shape:
                return self.of_node(self.table(value.reshape(1)), ())
            core = value[(*(slice(None if stride else 1) for stride in value.strides), ...)]
            if core.size == 1:
                lifted = self.of_node(self.constant(core), value.shape)
            else:
                key = core.dtype, core.shape, core.tobytes()
                lifted = self._spread(self.once(key, lambda: self._of_constant(core)), value.shape)
            self._lifted[id(value)] = value, lifted
        return self._lifted[id(value)][1]

    def _of_constant(self, values: np.ndarray) -> Array:
        flat = values.ravel()
        bits, rest = flat.view(f"u{flat.itemsize}"), np.ones(flat.size, bool)
        kinds: list[np.ndarray] = []
        while rest.any() and len(kinds) < FEW_VALUES:
            kinds.append(bits == bits[rest.argmax()])
            rest &= ~kinds[-1]
        if rest.any():
            special = (bits == 0, flat == np.inf, flat == -np.inf) if flat.dtype.kind == "f" else ()
            kinds = [kind for kind in special if kind.mean() >= LEAST_SHARE]
            kinds.append(~functools.reduce(np.logical_or, kinds, np.zeros_like(rest)))
        slots, places, nodes = *np.zeros((2, flat.size), np.int32), []
        for slot, kind in enumerate(kinds):
            nodes.append(self.constant(flat[kind]))
            slots[kind], places[kind] = slot, np.arange(nodes[-1].size)
        return Array(values.shape, values.dtype, self.layouts.layout(slots, places), tuple(nodes))

    def finished(self, array: Array) -> Value:
        """`array`, in NumPy if all of it is constant."""
        for node in array.nodes:
            if node.op not in CONSTANTS:
                return array
        if _is_uniform(array):
            return self.once((array.nodes, array.shape), lambda: self._lowered(array))
        starts = np.cumsum([0] + [node.size for node in array.nodes])
        values = np.hstack([node.attr for node in array.nodes])
        return values[starts[array.layout.slots] + array.layout.places].reshape(array.shape)

    def _lowered(self, array: Array) -> np.ndarray:
        value = np.broadcast_to(array.nodes[0].attr, array.shape)
        self._lifted[id(value)] = value, array
        return value

    def move(self, function: Callable[..., Any], key: Hashable, *values: Value) -> list[Value]:
        """The results of a NumPy `function` that only moves entries. `key` names it, if it can."""
        if all(map(is_known, values)):
            return [np.asarray(result) for result in function(*values)]
        moved = self._move(function, key, values)
        return [self.finished(a) if a.size else np.zeros(a.shape, a.dtype) for a in moved]

    def _move(self, function: Callable[..., Any], key: Any, values: Sequence[Value]) -> list[Array]:
        arrays = [self.lift(value) if value.size else value for value in values]
        slots: dict[Node, int] = {}
        numbers = [
            tuple([slots.setdefault(node, len(slots)) for node in getattr(array, "nodes", ())])
            for array in arrays
        ]

        def references(array: Any, numbering: tuple[int, ...]) -> np.ndarray:
            if not array.size:
                return np.zeros(array.shape, np.int64)
            high = np.array(numbering, np.int64) << PLACE_BITS
            high = high[array.layout.slots] if len(high) > 1 else high
            return (high | array.layout.places).reshape(array.shape)

        def plan() -> list[tuple[Any, ...]]:
            results = map(np.asarray, function(*map(references, arrays, numbers)))
            return [(result.shape, *self._of_references(result.ravel())) for result in results]

        inputs = *[(a.shape, getattr(a, "layout", None)) for a in arrays], *numbers
        plans = plan() if key is None else self.once((key, inputs), plan)
        nodes = list(slots)
        return [
            Array(shape, values[0].dtype, layout, tuple([nodes[slot] for slot in used]))
            for shape, layout, used in plans
        ]

    def _of_references(self, references: np.ndarray) -> tuple[Layout, list[int]]:
        slots = references >> PLACE_BITS
        used = np.bincount(slots) > 0
        slots = slots if used.all() else (np.cumsum(used) - 1)[slots]
        layout = self.layouts.layout(slots, references.astype(np.int32))
        return layout, np.flatnonzero(used).tolist()

    def take(self, value: Value, places: np.ndarray, fill: Any = 0, key: Any = None) -> Value:
        """The flat entries at `places`, and `fill` at −1."""
        filler = np.asarray(fill, value.dtype)
        return self.move(lambda a, b: [np.append(a, b)[places]], key, value, filler)[0]

    def view(self, value: Value, name: str, *arguments: Any) -> Value:
        """`value`, moved by the NumPy array's method of this `name`."""
        key = name, repr(arguments)
        return self.move(lambda a: [getattr(a, name)(*arguments)], key, value)[0]

    def broadcast(self, value: Value, shape: tuple[int, ...]) -> Value:
        if isinstance(value, Array):
            return self._spread(value, shape)
        return value if value.shape == shape else np.broadcast_to(value, shape)

    def _spread(self, array: Array, shape: tuple[int, ...]) -> Array:
        if array.shape == shape:
            return array
        if _is_uniform(array):
            return self.of_node(array.nodes[0], shape)
        return self._move(lambda a: [np.broadcast_to(a, shape)], shape, [array])[0]

    def classes(
        self, values: Sequence[Value], share: bool = True
    ) -> tuple[Partition, list[list[Reading]], tuple[int, ...]]:
        """The classes of these broadcast operands, what each reads, and their shape."""
        shape, arrays = _common_shape(values), list(map(self.lift, values))
        # Neither a scalar nor a second operand of the same layout splits a class. Without them,
        # most operations find a partition that is already made.
        distinct: dict[tuple[Layout, tuple[int, ...]], int] = {}
        operands, all_uniform = [], all(map(_is_uniform, arrays))
        for array in arrays:
            if _is_uniform(array) and not all_uniform:
                operands.append((array.nodes, -1))
            else:
                array = self._spread(array, shape)
                sizes = tuple([-n.size if n.op == "data" else n.size for n in array.nodes])
                number = distinct.setdefault((array.layout, sizes), len(distinct))
                operands.append((array.nodes, number))
        layouts, spans = zip(*distinct, strict=True)
        if (partition := self._plans.get(key := (layouts, spans, share))) is None:
            partition = self._plans[key] = self.layouts.partition(*key)
        readings = [
            [(own[reads[k][0]], reads[k][1]) if k >= 0 else (own[0], 0) for own, k in operands]
            for _, reads in partition.classes
        ]
        return partition, readings, shape

    def each(self, function: Callable[..., Node], *values: Value, pack: bool = True) -> Value:
        """`function`, which takes and gives nodes, for every entry."""
        arrays = [a if type(a) is Array else self.lift(a) for a in values]
        scalars = [a.nodes[0] for a in arrays if len(a.nodes) == 1 and a.nodes[0].size == 1]
        if len(scalars) == len(arrays) and (node := function(*scalars)).op != "read":
            return self.finished(self.of_node(node, _common_shape(values)))
        partition, readings, shape = self.classes(arrays)
        if pack and self._is_splintered(partition):
            return self.each(function, *map(self.packed, values), pack=False)
        read = self.read
        results = [
            function(*[node if node.size == 1 else read(node, index) for node, index in operands])
            for operands in readings
        ]
        return self.collect(partition.layout, results, shape)

    def _is_splintered(self, partition: Partition) -> bool:
        classes = partition.classes
        if len(classes) > (MOST_CLASSES_LATE if len(self.made) > MANY_NODES else MOST_CLASSES):
            return True
        return len(classes) > MOST_SPLINTERS < sum(size == 1 for size, _ in classes)

    def compute(self, op: str, *operands: Any, dtype: Any = None) -> Value:
        """An operation of the IR. A Python number takes the type of the last array."""
        kind = [each.dtype for each in operands if hasattr(each, "dtype")][-1]
        values = [a if isinstance(a, Array | np.ndarray) else np.asarray(a, kind) for a in operands]
        dtype = np.dtype(dtype) if dtype else BOOL if op in COMPARISONS else kind
        if op == "convert" and dtype == kind:
            return values[0]
        if all(map(is_known, values)):
            return _folded(op, dtype, values)
        return self.each(functools.partial(self.apply, op, dtype=dtype), *values)

    def collect(self, layout: Layout, results: Sequence[Node], shape: Sequence[int]) -> Value:
        """The array whose classes came to these `results`. Those with one source merge again."""
        slots: dict[Node, int] = {}
        sources = tuple(
            [
                (slots.setdefault(node.args[0], len(slots)), node.attr)
                if node.op == "read"
                else (slots.setdefault(node, len(slots)), 0 if node.size == 1 else None)
                for node in results
            ]
        )

        def plan() -> Layout:
            if all(not isinstance(index, Index) and not index for _, index in sources):
                numbers = np.array([slot for slot, _ in sources], np.int32)[layout.slots]
                whole = np.array([index is None for _, index in sources])[layout.slots]
                return self.layouts.layout(numbers, layout.places * whole)
            sizes = np.zeros(len(sources), np.int32)
            np.maximum.at(sizes, layout.slots, layout.places + 1)
            tables = [
                index.places if isinstance(index, Index) else np.full(size, index or 0)
                for (_, index), size in zip(sources, sizes.tolist(), strict=True)
            ]
            kept = np.array([index is None for _, index in sources])[layout.slots]
            places = np.concatenate(tables)[
                (np.cumsum(sizes) - sizes)[layout.slots] + layout.places
            ]
            numbers = np.array([slot for slot, _ in sources])[layout.slots]
            return self.layouts.layout(numbers, np.where(kept, layout.places, places))

        merged = self.once((layout, sources), plan)
        return self.finished(Array(tuple(shape), results[0].dtype, merged, tuple(slots)))

    def pieces(self, value: Value, targets: Array, *more: Value) -> list[tuple[Node, Piece]]:
        """How to store `value` at the `targets`. `more` are a piece's offset and guard."""
        _, readings, _ = self.classes([value, targets, *more], share=False)
        return [
            (node, Piece(self.read(*source), index, *(self.read(*each) for each in others)))
            for source, (node, index), *others in readings
        ]

    def scattered(self, value: Value, places: np.ndarray, *more: Value) -> list[Piece]:
        return [piece for _, piece in self.pieces(value, self.at(places), *more)]

    def contiguous(self, value: Value) -> Node:
        """One node with all the entries in order."""
        if isinstance(value, np.ndarray):
            return self.table(value.ravel())
        first, size = value.nodes[0], value.size
        if first.size == size and value.layout is self.of_node(first, value.shape).layout:
            return first
        return self.assemble(size, self.scattered(value, np.arange(size).reshape(value.shape)))

    def packed(self, value: Value) -> Value:
        """`value`, with all but its zeros and infinities in one node."""
        if isinstance(value, np.ndarray):
            return value
        special = [n.op == "literal" and n.attr in (0, np.inf, -np.inf) for n in value.nodes]
        if special.count(False) < 2:
            return value
        gathered = ~np.array(special)[value.layout.slots]
        (places,) = np.nonzero(gathered)
        whole = self.of_node(self.contiguous(self.take(value, places)), places.shape)
        origins = np.where(gathered, np.cumsum(gathered) - 1, len(places) + np.arange(value.size))
        return self.move(lambda *a: [np.append(*a)[origins]], None, whole, value)[0].reshape(
            value.shape
        )


def _folded(op: str, dtype: np.dtype, values: Sequence[Any]) -> np.ndarray:
    """What was broadcast is computed once."""
    cores = [a[(*(slice(None if stride else 1) for stride in a.strides), ...)] for a in values]
    shape = np.broadcast_shapes(*(value.shape for value in values))
    return np.broadcast_to(operations.fold(op, dtype, *cores), shape)
