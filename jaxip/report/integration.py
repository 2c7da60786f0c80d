"""Warn of a control problem's plan that the true system would not follow."""

import os
import traceback
import warnings
from typing import Any

import numpy as np

from jaxip.status import Status

MOST_PER_STEP, MOST_IN_ALL = 0.01, 0.05  # As shares of a state's range over the plan.
PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def is_inaccurate(status: Any, errors: Any) -> Any:
    """For each instance, whether it claims a success that its integration does not support."""
    too_large = (errors.max(axis=-1) > MOST_PER_STEP) | (errors.sum(axis=-1) > MOST_IN_ALL)
    return too_large & (status <= int(Status.ACCEPTABLE))


def warn_if_inaccurate(status: Any, errors: Any) -> None:
    errors = np.asarray(errors)
    if errors.sum() <= MOST_PER_STEP:  # As a rule, and quicker to tell.
        return
    inaccurate = is_inaccurate(np.asarray(status), errors)
    if not inaccurate.any():
        return
    plans = errors[inaccurate]
    worst = plans[plans.sum(axis=-1).argmax()]
    step, which = int(worst.argmax()), "the plan" if len(plans) == 1 else f"{len(plans)} plans"
    warnings.warn(
        f"The true system would not follow {which}. The integration error is largest in step "
        f"{step}, at {_percent(worst[step])} of a state's range, and all steps add up to "
        f"{_percent(worst.sum())}. Raise `substeps` or `steps`. A stiff system needs "
        '`scheme="radau"`, and data should jump only between steps. See '
        "`solution.integration_error`.",
        stacklevel=_first_outside(),
    )


def _percent(share: float) -> str:
    """To one digit, so that Python's filter spares a control loop most repeats."""
    return f"{float(f'{100 * share:.1g}'):g}%"


def _first_outside() -> int:
    """The `stacklevel` of the nearest caller that is not this package."""
    names = [frame.filename for frame in reversed(traceback.extract_stack()[:-1])]
    return 1 + next((i for i, name in enumerate(names) if not name.startswith(PACKAGE)), 0)
