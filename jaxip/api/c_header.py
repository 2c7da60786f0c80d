"""The header of an exported function, and the names that it may have."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from jaxip.backends.native.memory import ALIGNMENT
from jaxip.backends.native.standalone import LIBM
from jaxip.backends.native.target import Target
from jaxip.compiler import encodings
from jaxip.jaxutil.arrays import PyTree
from jaxip.solution import Solution
from jaxip.status import Status

# Of C and of C++, since the header serves both.
KEYWORDS = frozenset(
    """alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t
    char32_t class co_await co_return co_yield compl concept const const_cast consteval constexpr
    constinit continue decltype default delete do double dynamic_cast else enum explicit export
    extern false float for friend goto if inline int long mutable namespace new noexcept not not_eq
    nullptr operator or or_eq private protected public register reinterpret_cast requires restrict
    return short signed sizeof static static_assert static_cast struct switch template this
    thread_local throw true try typedef typeid typename typeof typeof_unqual union unsigned using
    virtual void volatile wchar_t while xor xor_eq""".split()
)
TEMPLATE = """\
/* Written by jaxip.export_c for {triple} ({cpu}). Link with {name}.o and -lm.
 *
 * {name}() allocates nothing and has no global state. `work` is {NAME}_WORK_BYTES of scratch
 * memory, aligned to {alignment} bytes. It needs no initialisation and carries nothing from one
 * call to the next. Each thread needs its own. An output may be the same array as an input.
 *
 * Each array holds its leaves end to end, in row-major order, as ravel_pytree does. Integers and
 * booleans are doubles too.
 *
 * A solve's status is one of these. Its answer is a solution if the status is at most {acceptable}.
{statuses}
 */
#ifndef JAXIP_{name}_H
#define JAXIP_{name}_H

#ifdef __cplusplus
extern "C" {{
#endif

#define {NAME}_WORK_BYTES {work}

{arrays}

void {name}({parameters});

#ifdef __cplusplus
}}
#endif

#endif
"""


def check_name(name: Any) -> None:
    if not (isinstance(name, str) and name.isascii() and name.isidentifier()):
        raise ValueError(
            "`name` must be a C identifier: letters, digits and underscores, with no digit first. "
            f"It is {name!r}."
        )
    if name in KEYWORDS or re.match("_[A-Z_]", name):
        raise ValueError(f"`name` must be a C identifier, and C or C++ reserves {name!r}.")
    if name in LIBM or name == "main":
        raise ValueError(f"`name` cannot be {name!r}: a C program has such a function already.")


def text(
    name: str, inputs: Sequence[PyTree], outputs: Sequence[PyTree], work: int, processor: Target
) -> str:
    """The trees' leaves are shapes with types."""
    arrays, parameters = [], ["void *work"]
    for number, tree in enumerate(inputs):
        example = f"extern const double {name}_in{number}_example[];"
        arrays.append("\n".join([*_array(name, f"in{number}", tree), example]))
        parameters.append(f"const double *in{number}")
    for number, tree in enumerate(outputs):
        arrays.append("\n".join(_array(name, f"out{number}", tree)))
        parameters.append(f"double *out{number}")
    return TEMPLATE.format(
        name=name,
        NAME=name.upper(),
        triple=processor.triple,
        cpu=processor.cpu,
        alignment=ALIGNMENT,
        acceptable=int(Status.ACCEPTABLE),
        statuses="\n".join(f" *   {status.value} {status.name}" for status in Status),
        work=work,
        arrays="\n\n".join(arrays),
        parameters=", ".join(parameters),
    )


def _array(name: str, array: str, tree: PyTree) -> Iterator[str]:
    """Its table of leaves, and its macros."""
    nodes = jax.tree.leaves_with_path(tree, lambda node: isinstance(node, Solution))
    status = jax.tree_util.GetAttrKey("status")
    status_paths = [(*path, status) for path, node in nodes if isinstance(node, Solution)]
    offset, statuses = 0, []
    yield f"/* {array}:\n *   offset    size  leaf"
    for path, leaf in jax.tree.leaves_with_path(tree):
        size = math.prod(encodings.kind_of(leaf).shape)
        label = re.sub(r"(?<=[*/?])(?=[*/?])", " ", jax.tree_util.keystr(path))  # Stay a comment.
        yield f" * {offset:8} {size:7}  {array}{label}: {leaf.dtype}{list(leaf.shape)}"
        statuses += [offset] if path in status_paths else []
        offset += size
    yield f" */\n#define {name.upper()}_{array.upper()}_SIZE {offset}"
    if len(statuses) == 1:
        macro = f"{name}_{array}_status".upper()
        yield f"#define {macro} {statuses[0]} /* The status is {array}[{macro}]. */"
