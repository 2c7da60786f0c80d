"""A processor to compile for."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxip.backends.native import linkage

HOT_LEVEL, COLD_LEVEL = 1, 0  # Of LLVM's code generator. No pass runs before it.
FEWEST_VECTOR_BYTES = 32  # Narrower registers are used in pairs.


class Target(NamedTuple):
    triple: str
    cpu: str = ""
    features: str = ""

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    def lanes(self, dtype: np.dtype) -> int:
        return FEWEST_VECTOR_BYTES * (1 + self.has("avx512f")) // dtype.itemsize

    def objects(self, text: str) -> list[bytes]:
        """As `object_code`, but sooner, in files that have to be linked with each other."""
        parts = zip(linkage.split(text), (HOT_LEVEL, COLD_LEVEL), strict=True)
        return [self.object_code(part, level) for part, level in parts if part]

    def object_code(self, text: str, level: int = HOT_LEVEL) -> bytes:
        """An object file, from a module of LLVM's text."""
        machine = (
            llvm()
            .Target.from_triple(self.triple)
            .create_target_machine(self.cpu, self.features, level, "pic", "small")
        )
        # A context keeps every constant that it has seen.
        with llvm().create_context() as context, llvm().parse_assembly(text, context) as module:
            module.triple, module.data_layout = self.triple, str(machine.target_data)
            module.verify()
            return machine.emit_object(module)


@functools.cache
def llvm() -> Any:
    """Imported at its first use, so that jaxip still works where it cannot be."""
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


@functools.cache
def host() -> Target:
    features = llvm().get_host_cpu_features().flatten()
    return Target(llvm().get_process_triple(), llvm().get_host_cpu_name(), features)
