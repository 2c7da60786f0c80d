"""Write a JAX function, with its solves, as a C header and an object file."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxip.api import c_header
from jaxip.backends.native import standalone
from jaxip.compiler import encodings
from jaxip.compiler.graph import Unsupported
from jaxip.compiler.translation import translate
from jaxip.jaxutil.arrays import PyTree
from jaxip.jaxutil.staging import for_tracing
from jaxip.runtime import fallback


@for_tracing
def export_c(
    function: Callable[..., PyTree],
    *examples: PyTree,
    name: str,
    folder: str | os.PathLike[str],
    target: str | None = None,
) -> None:
    """Compile `function`, and write `name.h` and `name.o`, which need only libm.

    The C function is `void name(void *work, const double *in0, ..., double *out0, ...)`. Each
    argument, and each member of a returned tuple, is one flat array in the order of
    `ravel_pytree`. Any other result is one array. The header says where each leaf lies.
    A solve that fails gets no second try by another method.

    Args:
        function: Any JAX function whose operations are native. It may contain solves.
        *examples: Its arguments. They fix the shapes and types, and C can read their values.
        name: Of the C function and the two files.
        folder: Where to write. It is made if it is missing.
        target: An LLVM triple for x86-64 or ARM64, which gives code for any such processor.
            `None` is this machine, with AVX2 if it has that, and never AVX-512.

    Example:
        >>> import os, tempfile
        >>> problem = jaxip.Problem(lambda x, p: (x - p) ** 2, bounds=(None, 1.0))
        >>> clip = lambda p: jaxip.solve(problem, 0.0, p).x
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxip.export_c(clip, 3.0, name="clip", folder=folder)
        ...     print(sorted(os.listdir(folder)))
        ['clip.h', 'clip.o']
    """
    c_header.check_name(name)
    processor, folder = standalone.processor(target), Path(folder)
    if not callable(function):
        raise TypeError(f"`function` must be a function, not {type(function).__name__}.")
    closed, result = jax.make_jaxpr(function, return_shape=True)(*examples)
    inputs = jax.tree.unflatten(jax.tree.structure(examples), closed.in_avals)
    outputs = result if type(result) is tuple else (result,)
    _check_leaves(inputs, outputs)
    given, found = ([len(jax.tree.leaves(tree)) for tree in side] for side in (inputs, outputs))
    values = list(map(_flat, examples, inputs))
    try:
        built = standalone.build(translate(closed), name, values, given, found, processor)
    except Unsupported as error:
        raise ValueError(
            "`export_c` needs every operation to be native, and one is not. "
            f"{fallback.of_solve(error)}."
        ) from None
    header = c_header.text(name, inputs, outputs, built.work, processor)
    _write(folder, {f"{name}.o": built.code, f"{name}.h": header.encode()})


def _check_leaves(inputs: PyTree, outputs: PyTree) -> None:
    if not jax.tree.leaves(outputs):
        raise ValueError("`function` returns no array, so there is nothing to export.")
    for leaf in jax.tree.leaves((inputs, outputs)):
        if jnp.issubdtype(leaf.dtype, jnp.inexact) and leaf.dtype not in encodings.TYPES:
            raise TypeError(
                f"C passes doubles, so no argument or result can be {leaf.dtype}. "
                "Convert it within the function."
            )


def _flat(example: PyTree, kinds: PyTree) -> np.ndarray:
    leaves = map(encodings.encoded, jax.tree.leaves(example), jax.tree.leaves(kinds))
    return np.concatenate([np.zeros(0), *(leaf.ravel() for leaf in leaves)], dtype=np.float64)


def _write(folder: Path, files: dict[str, bytes]) -> None:
    """No file takes its name until all are complete."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        for name, content in files.items():
            Path(scratch, name).write_bytes(content)
        for name in files:
            os.replace(Path(scratch, name), folder / name)
