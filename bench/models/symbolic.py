"""A model as CasADi's solvers take it."""

from typing import NamedTuple

import numpy as np


class Symbolic(NamedTuple):
    """`limits` has `lbx`, `ubx`, `lbg` and `ubg`."""

    nlp: dict
    x0: np.ndarray
    limits: dict
    stages: dict | None = None
    """The options that tell fatrop of a control problem's stages."""
