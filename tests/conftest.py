import os
from importlib import metadata

HAS_OLDER_EMITTER = metadata.version("jaxlib").startswith("0.10.")

# Tests are bound by compile time, not by the speed of the code.
os.environ["XLA_FLAGS"] = " ".join(
    [
        os.environ.get("XLA_FLAGS", ""),
        "--xla_backend_optimization_level=0",
        "--xla_cpu_use_fusion_emitters=false" if HAS_OLDER_EMITTER else "",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_force_host_platform_device_count=2",
    ]
)

os.environ["MPLBACKEND"] = "agg"

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
