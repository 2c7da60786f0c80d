"""A model as CasADi's solvers take it."""

from typing import NamedTuple

import numpy as np


class Symbolic(NamedTuple):
    """`limits` has `lbx`, `ubx`, `lbg` and `ubg`."""

    nlp: dict
    x0: np.ndarray
    limits: dict
    staged: bool = False
    """Whether the rows are in the order in which fatrop can find a control problem's stages."""
