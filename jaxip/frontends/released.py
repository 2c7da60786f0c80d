"""The modules in which released versions defined their public names, which pickles record."""

import importlib
import sys
import types

# Parents come before their children. `None` is a package that held nothing itself.
MOVED = {
    "jaxip.single": "jaxip.api.solve",
    "jaxip.batch": "jaxip.api.solve_batch",
    "jaxip.restarts": "jaxip.api.multistart",
    "jaxip.interop": None,
    "jaxip.interop.minimize": "jaxip.frontends.minimize",
    "jaxip.api.minimize": "jaxip.frontends.minimize",
    "jaxip.api.covariance": "jaxip.frontends.covariance",
    "jaxip.builders": None,
    "jaxip.builders.least_squares": "jaxip.frontends.least_squares",
    "jaxip.builders.optimal_control": "jaxip.frontends.optimal_control",
    "jaxip.builders.trajectory": "jaxip.frontends.trajectory",
}


def keep_paths() -> None:
    """Let each old path import the module that has taken its place."""
    for old, new in MOVED.items():
        parent, _, name = old.rpartition(".")
        sys.modules[old] = importlib.import_module(new) if new else types.ModuleType(old)
        setattr(sys.modules[parent], name, sys.modules[old])
