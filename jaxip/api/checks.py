"""Report a model's `checkify.check`s at the answer.

The loop runs without them: a trial point that fails one is no error, and is as a rule rejected.
"""

from typing import Any

import jax
from jax.experimental import checkify

from jaxip.api import compilation
from jaxip.api.options import read
from jaxip.jaxutil.arrays import PyTree
from jaxip.jaxutil.primitives import bind, evaluate
from jaxip.jaxutil.staging import is_eager
from jaxip.model import inputs, program
from jaxip.problem import Problem
from jaxip.solution import Solution


def report(problem: Problem, solution: Solution, args: tuple[PyTree, ...]) -> None:
    """Raise in an eager call, and else tell the `checkify` around it, if there is one."""
    if program.HAS_CHECKS not in problem._compiled:
        return
    x = solution.x
    if solution.status.ndim:
        x = jax.tree.map(lambda leaf: inputs.stacked(leaf, 0) if inputs.is_array(leaf) else leaf, x)
    error = compilation.run(problem, _first_error, x, args, read()[0], will_change=None)
    if is_eager():
        return error.throw()

    def only_for_checkify(equation: Any, operands: list[Any]) -> list[Any]:
        changes = {"debug": True} if equation.primitive.name == "check" else {}
        return bind(equation, operands, **changes)

    # `debug_check` takes a condition and not an error, whose message it would lose.
    evaluate(jax.make_jaxpr(checkify.check_error)(error), jax.tree.leaves(error), only_for_checkify)


def _first_error(problem: Problem, layout: compilation.Layout, arrays: compilation.Arrays) -> Any:
    def call_all(x_leaves: list[Any], leaves: list[Any]) -> None:
        x, args = layout.x.fill(x_leaves), layout.arguments.fill(leaves)
        for function in problem.objective, problem.eq, problem.ineq, problem.complementary:
            if function is not None:
                function(x, *args)
        for limits in filter(callable, (problem.bounds, problem.ineq_bounds)):
            limits(*args)

    def each(function: Any) -> Any:
        return jax.tree.map(function, (arrays.x, arrays.arguments), is_leaf=inputs.is_stack)

    values = each(lambda leaf: leaf.array if inputs.is_stack(leaf) else leaf)
    axes = each(lambda leaf: leaf.axis if inputs.is_stack(leaf) else None)
    checked = checkify.checkify(call_all)
    checked = jax.vmap(checked, axes) if jax.tree.leaves(axes) else checked
    return checked(*jax.lax.stop_gradient(values))[0]
