"""Why a solve ended."""

import enum


class Status(enum.IntEnum):
    """Why a solve ended. `Solution.status` compares with these, under `jit` too."""

    SUCCESS = 0
    """The optimality conditions hold to `tol`."""
    ACCEPTABLE = 1
    """Progress ended with the optimality conditions within 100 `tol`, or rounding error."""
    MAX_ITERATIONS = 2
    """`max_iter` steps were taken."""
    INFEASIBLE = 3
    """The constraint violation is stationary and not zero, as at a local minimum of it."""
    UNBOUNDED = 4
    """The objective falls without limit along feasible points."""
    STALLED = 5
    """No step makes progress."""
    NON_FINITE = 6
    """An input, a function or a derivative is NaN or infinite."""
    INVALID_PROBLEM = 7
    """A lower limit lies above its upper limit, or a traced option is out of range."""
    MAX_TIME = 8
    """`max_time` seconds have passed."""


class Fault(enum.IntEnum):
    """The kind of thing that a failed solve's message points at."""

    ROW = 0
    STATIONARITY = 1
    LIMIT = 2
    START = 3
    OBJECTIVE = 4
    ROW_VALUE = 5
    GRADIENT = 6
    JACOBIAN = 7
    HESSIAN = 8
    OPTION = 9
    PATTERN = 10
    # Like those above, where no `where` can be the cause.
    PLAIN_GRADIENT = 11
    PLAIN_JACOBIAN = 12
    PLAIN_HESSIAN = 13
    FEW_RESIDUALS = 14
    KINK = 15
