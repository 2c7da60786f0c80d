"""The import paths that released pickles name. The modules live in `jaxip.frontends`."""

import sys

from jaxip.frontends import least_squares, optimal_control, schemes, trajectory, transcription

for _module in least_squares, optimal_control, schemes, trajectory, transcription:
    sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[-1]}"] = _module
