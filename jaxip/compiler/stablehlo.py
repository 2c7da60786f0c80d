"""A primitive that has no rule, in those that have: lower it to StableHLO, and read that back.

JAX renames and adds primitives with each release, and libraries add their own. Each must lower to
StableHLO, whose operations are few and versioned. The special functions and the random numbers
come this way, and so follow JAX's own algorithms.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.mlir import ir, passmanager
from jax.extend.mlir.dialects import stablehlo

from jaxip.compiler.graph import Unsupported
from jaxip.jaxutil.primitives import Equation, bind

# No rule is specific to this platform, so JAX takes the generic ones, which call no library.
PLATFORM = "jaxip"
EXPAND_SPECIAL_FUNCTIONS = "builtin.module(func.func(chlo-legalize-to-stablehlo))"
DTYPES = {"i1": np.dtype(bool), "f32": np.dtype("f4"), "f64": np.dtype("f8")} | {
    f"{prefix}{8 * size}": np.dtype(f"{kind}{size}")
    for prefix, kind in (("i", "i"), ("ui", "u"))
    for size in (1, 2, 4, 8)
}
COMPARISONS = {name.upper(): getattr(lax, name) for name in "eq ge gt le lt ne".split()}
# Operations with no attribute that matters, and their names in `lax`.
PLAIN = {
    **{name: name for name in "abs add atan2 cbrt ceil clamp floor fma is_finite log log2".split()},
    **{name: name for name in "exp2 logistic rsqrt select sign sqrt tan tanh".split()},
    **{name: name for name in "shift_left shift_right_arithmetic shift_right_logical".split()},
    **{name: f"bitwise_{name}" for name in "and not or xor".split()},
    **{name: name[:3] for name in "cosine divide exponential maximum minimum multiply".split()},
    **{name: name[:3] for name in "negate power remainder sine subtract".split()},
    "count_leading_zeros": "clz",
    "exponential_minus_one": "expm1",
    "log_plus_one": "log1p",
    "popcnt": "population_count",
    "round_nearest_afz": "round",
}
ON_FLAGS = {"add": "bitwise_or", "mul": "bitwise_and"}
SCATTERS = {"return": lax.scatter} | {
    name: getattr(lax, f"scatter_{PLAIN[name]}")
    for name in "add maximum minimum multiply subtract".split()
}
HINTS = frozenset(["Sharding", "annotate_device_placement", "LayoutConstraint"])


def function_of(equation: Equation) -> Callable[..., list[Array]]:
    """What the equation does, to arrays in which a random key is a last axis of integers."""
    kinds = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    alone = jax.jit(lambda *operands: bind(equation, operands), keep_unused=True)
    try:
        with jax.core.eval_context():
            module: Any = alone.trace(*kinds).lower(lowering_platforms=(PLATFORM,)).compiler_ir()
    except (NameError, NotImplementedError, ValueError) as error:
        raise Unsupported("the compiler has no rule for it") from error
    with module.context:
        _register_passes()
        passmanager.PassManager.parse(EXPAND_SPECIAL_FUNCTIONS).run(module.operation)

    def function(*operands: Array) -> list[Array]:
        # A lowering may use wide integers even where the user has none.
        with module.context, jax.enable_x64(True):
            return _Reader(module).call("main", operands)

    return function


_register_passes = functools.cache(stablehlo.register_stablehlo_passes)


def _name(op: Any) -> str:
    return op.operation.name.partition(".")[2]


def _shape(op: Any) -> tuple[int, ...]:
    return tuple(op.results[0].type.shape)


def _dtype(op: Any) -> np.dtype:
    name = str(op.results[0].type.element_type)
    if name not in DTYPES:
        raise Unsupported(f"it computes with the type {name}")
    return DTYPES[name]


def _integers(op: Any, *names: str) -> list[tuple[int, ...]]:
    return [tuple(ir.DenseI64ArrayAttr(op.attributes[name])) for name in names]


def _integer(op: Any, name: str) -> int:
    return ir.IntegerAttr(op.attributes[name]).value


def _fields(attribute: Any, names: str) -> list[tuple[int, ...]]:
    return [tuple(getattr(attribute, name)) for name in names.split()]


def _only_operation(region: Any) -> str | None:
    """The name of the one operation that a region applies to its two arguments, if that is all."""
    block = region.blocks[0]
    first, *rest = block.operations
    wanted = list(block.arguments)[0 if rest else 1 :]
    return _name(first) if len(rest) <= 1 and list(first.operands) == wanted else None


def _plain(name: str, dtype: np.dtype) -> Callable[..., Array]:
    own = PLAIN[name]
    return getattr(lax, ON_FLAGS.get(own, own) if dtype.kind == "b" else own)


def _constant(op: Any) -> Array:
    values = np.array(ir.DenseElementsAttr(op.attributes["value"]), _dtype(op))
    if ir.DenseElementsAttr(op.attributes["value"]).is_splat:
        return lax.broadcast(values.flat[0], _shape(op)) if _shape(op) else values.flat[0]
    return jnp.asarray(values.reshape(_shape(op)))


def _compare(op: Any, a: Array, b: Array) -> Array:
    direction = stablehlo.ComparisonDirectionAttr(op.attributes["comparison_direction"]).value
    if "compare_type" in op.attributes and "TOTALORDER" in str(op.attributes["compare_type"]):
        integers = np.dtype(f"i{a.dtype.itemsize}")
        bits = [lax.bitcast_convert_type(each, integers) for each in (a, b)]
        a, b = (jnp.where(each < 0, each ^ np.iinfo(integers).max, each) for each in bits)
    return COMPARISONS[direction](a, b)


def _broadcast(op: Any, array: Array) -> Array:
    (axes,) = _integers(op, "broadcast_dimensions")
    return lax.broadcast_in_dim(lax.transpose(array, np.argsort(axes)), _shape(op), sorted(axes))


def _pad(op: Any, array: Array, fill: Array) -> Array:
    widths = _integers(op, "edge_padding_low", "edge_padding_high", "interior_padding")
    return lax.pad(array, fill, list(zip(*widths, strict=True)))


def _dot_general(op: Any, a: Array, b: Array) -> Array:
    numbers = stablehlo.DotDimensionNumbers(op.attributes["dot_dimension_numbers"])
    summed, shared = (
        _fields(numbers, f"lhs_{kind}_dimensions rhs_{kind}_dimensions")
        for kind in ("contracting", "batching")
    )
    axes: Any = tuple(summed), tuple(shared)
    return lax.dot_general(a, b, axes, preferred_element_type=_dtype(op))


def _vectors_last(indices: Array, axis: int, paired: Sequence[int]) -> tuple[Array, Any]:
    """The indices with their components on the last axis, and where the `paired` axes then are."""
    moved = indices[..., None] if axis == indices.ndim else jnp.moveaxis(indices, axis, -1)
    return moved, tuple(each - (each > axis) for each in paired)


def _gather(op: Any, array: Array, indices: Array) -> Array:
    found = stablehlo.GatherDimensionNumbers(op.attributes["dimension_numbers"])
    axes = _fields(found, "offset_dims collapsed_slice_dims start_index_map operand_batching_dims")
    paired = found.start_indices_batching_dims
    indices, paired = _vectors_last(indices, found.index_vector_dim, paired)
    numbers = lax.GatherDimensionNumbers._make([*axes, paired])
    return lax.gather(array, indices, numbers, *_integers(op, "slice_sizes"), mode="clip")


def _scatter(op: Any, *operands: Array) -> Array:
    combine = _only_operation(op.regions[0])
    if combine not in SCATTERS or len(op.results) > 1:
        raise Unsupported("it scatters with a function of its own")
    array, indices, updates = operands
    found = stablehlo.ScatterDimensionNumbers(op.attributes["scatter_dimension_numbers"])
    axes = _fields(
        found,
        "update_window_dims inserted_window_dims scattered_dims_to_operand_dims "
        "input_batching_dims",
    )
    paired = found.scatter_indices_batching_dims
    indices, paired = _vectors_last(indices, found.index_vector_dim, paired)
    numbers = lax.ScatterDimensionNumbers._make([*axes, paired])
    return SCATTERS[combine](array, indices, updates, numbers, mode="drop")


def _flag(op: Any, name: str) -> bool:
    return ir.BoolAttr(op.attributes[name]).value


def _cholesky(op: Any, matrix: Array) -> Array:
    lower = _flag(op, "lower")
    factor = lax.linalg.cholesky(matrix if lower else matrix.mT, symmetrize_input=False)
    return factor if lower else factor.mT


def _triangular_solve(op: Any, matrix: Array, sides: Array) -> Array:
    flags = {name: _flag(op, name) for name in ("left_side", "lower", "unit_diagonal")}
    transposed = stablehlo.TransposeAttr(op.attributes["transpose_a"]).value != "NO_TRANSPOSE"
    return lax.linalg.triangular_solve(matrix, sides, transpose_a=transposed, **flags)


def _custom_call(op: Any, *operands: Array) -> list[Array]:
    target = ir.StringAttr(op.attributes["call_target_name"]).value
    if target not in HINTS:
        raise Unsupported(f"it calls the library function `{target}`")
    return list(operands)


READERS: dict[str, Callable[..., Any]] = {
    "bitcast_convert": lambda op, a: lax.bitcast_convert_type(a, _dtype(op)),
    "broadcast_in_dim": _broadcast,
    "cholesky": _cholesky,
    "compare": _compare,
    "concatenate": lambda op, *parts: lax.concatenate(parts, _integer(op, "dimension")),
    "constant": _constant,
    "convert": lambda op, a: lax.convert_element_type(a, _dtype(op)),
    "custom_call": _custom_call,
    "dot_general": _dot_general,
    "dynamic_slice": lambda op, a, *starts: lax.dynamic_slice(
        a, starts, _shape(op), allow_negative_indices=False
    ),
    "dynamic_update_slice": lambda _, a, part, *starts: lax.dynamic_update_slice(
        a, part, starts, allow_negative_indices=False
    ),
    "gather": _gather,
    "iota": lambda op: lax.broadcasted_iota(_dtype(op), _shape(op), _integer(op, "iota_dimension")),
    "optimization_barrier": lambda _, *operands: list(operands),
    "pad": _pad,
    "reduce_precision": lambda op, a: lax.reduce_precision(
        a, _integer(op, "exponent_bits"), _integer(op, "mantissa_bits")
    ),
    "reshape": lambda op, a: lax.reshape(a, _shape(op)),
    "reverse": lambda op, a: lax.rev(a, *_integers(op, "dimensions")),
    "round_nearest_even": lambda _, a: lax.round(a, lax.RoundingMethod.TO_NEAREST_EVEN),
    "scatter": _scatter,
    "sharding_constraint": lambda _, a: a,
    "slice": lambda op, a: lax.slice(
        a, *_integers(op, "start_indices", "limit_indices", "strides")
    ),
    "transpose": lambda op, a: lax.transpose(a, *_integers(op, "permutation")),
    "triangular_solve": _triangular_solve,
}


class _Reader:
    def __init__(self, module: Any) -> None:
        self._functions, self._known = ir.SymbolTable(module.operation), dict[Any, Any]()

    def call(self, name: str, operands: Sequence[Array]) -> list[Array]:
        return self._run(self._functions[name].regions[0], operands)

    def _run(self, region: Any, operands: Sequence[Array] = ()) -> list[Array]:
        """A region may read the values of those around it."""
        block, known = region.blocks[0], self._known
        known.update(zip(block.arguments, operands, strict=True))
        *body, end = block.operations
        for op in body:
            results = self._operation(op, [known[value] for value in op.operands])
            results = results if isinstance(results, list | tuple) else [results]
            known.update(zip(op.results, results, strict=True))
        return [known[value] for value in end.operands]

    def _operation(self, op: Any, operands: list[Any]) -> Any:
        name, regions = _name(op), [functools.partial(self._run, each) for each in op.regions]
        if name in PLAIN:
            return _plain(name, _dtype(op))(*operands)
        if name in READERS:
            return READERS[name](op, *operands)
        if name in ("call", "composite"):
            callee = op.attributes["callee" if name == "call" else "decomposition"]
            return self.call(ir.FlatSymbolRefAttr(callee).value, operands)
        if name == "while":
            return lax.while_loop(lambda carry: regions[0](carry)[0], regions[1], operands)
        if name == "if":
            return lax.cond(operands[0], *regions)
        if name == "case":
            return lax.switch(jnp.where(operands[0] < 0, len(regions), operands[0]), regions)
        if name == "reduce":
            count, (axes,) = len(op.results), _integers(op, "dimensions")
            if (combine := _only_operation(op.regions[0])) in PLAIN:
                return lax.reduce(operands[0], operands[1], _plain(combine, _dtype(op)), axes)
            arrays, starts = operands[:count], operands[count:]
            return lax.reduce(arrays, starts, lambda a, b: regions[0]([*a, *b]), axes)
        raise Unsupported(f"it lowers to `{op.operation.name}`, which the compiler cannot read")
